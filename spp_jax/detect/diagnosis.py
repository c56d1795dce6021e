"""What a detector gets wrong among the boxes that it would report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.detect.evaluation import scenes_of
from spp_jax.detect.selection import Selection
from spp_jax.errors import InputError
from spp_jax.metrics.matching import Scene
from spp_jax.metrics.tallies import Sweep, by_threshold
from spp_jax.metrics.verdicts import Verdicts, judge
from spp_jax.shapes import Host, Int

# For results that hold probabilities, whose author's own threshold is not known.
USUAL_CONF = 0.25
# A sweep stops at this many guesses to an object, where precision is too low to be of use.
_SWEPT_PER_OBJECT, _LEAST_SWEPT = 4, 2000


@dataclass(frozen=True)
class Cutoff(Selection):
    """What `spp detect` would report with the same flags, of all the classes."""

    def __post_init__(self) -> None:
        if self.threshold is not None and not np.isfinite(self.threshold):
            raise InputError(f"--threshold must be a number; got {self.threshold}")
        if self.conf is not None and not 0 <= self.conf <= 1:
            raise InputError(f"--conf is a probability from 0 to 1, such as 0.25; got {self.conf}")

    @property
    def one_label(self) -> bool:
        return self.threshold is None and not self.all_labels

    @property
    def limits(self) -> dict[str, float]:
        """The flags that decide, with the default's value if neither was given."""
        given = {"threshold": self.threshold, "conf": self.conf}
        return {k: value for k, value in given.items() if value is not None} or {"threshold": 0.0}

    def indices(self, found: Detections) -> Int[Host, "R"]:
        """Of the guesses that are reported, best first."""
        kept = np.flatnonzero(self._is_sure(found))
        if self.one_label:
            return kept[found.take(kept).best_guesses()]
        return kept[np.argsort(-found.scores[kept], kind="stable")]

    def __str__(self) -> str:
        words = {"threshold": "a score above", "conf": "a confidence of at least"}
        levels = " and ".join(f"{words[flag]} {value:g}" for flag, value in self.limits.items())
        return f"boxes with {levels}{', one label for each object' if self.one_label else ''}"


def holds_probabilities(found: Sequence[Detections]) -> bool:
    """Whether scores from a file, which does not say, can be taken for probabilities."""
    return all(((each.scores >= 0) & (each.scores <= 1)).all() for each in found)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """For each image: every guess, the indices of those that are reported, and their verdicts."""

    scenes: Sequence[Scene]
    reported: Sequence[Int[Host, "R"]]
    verdicts: Sequence[Verdicts]


def diagnose(found: Sequence[Detections], examples: Sequence[Example], cutoff: Cutoff) -> Diagnosis:
    scenes, reported = scenes_of(found, examples), [cutoff.indices(each) for each in found]
    verdicts = [judge(scene.keeping(kept)) for scene, kept in zip(scenes, reported, strict=True)]
    return Diagnosis(scenes, reported, verdicts)


def sweep(
    found: Sequence[Detections], diagnosis: Diagnosis, classes: int, cutoff: Cutoff
) -> Sweep | None:
    """The counts at other values of `--conf`, or of `--threshold` where that is the flag to use.

    None if there is no guess.
    """
    if not any(map(len, found)):
        return None
    is_calibrated = all(each.probabilities is not None for each in found if len(each))
    is_confidence = cutoff.conf is not None or (is_calibrated and cutoff.threshold is None)
    levels = [each.confidence if is_confidence else each.scores for each in found]
    objects = sum(len(scene.truth) for scene in diagnosis.scenes)
    most = max(_SWEPT_PER_OBJECT * objects, 2 * sum(map(len, diagnosis.reported)), _LEAST_SWEPT)
    best = np.sort(np.concatenate(levels))[-most:]
    if is_confidence:
        first = 0 if len(best) < most else min(np.ceil(100 * best[0]), 99)
        thresholds = np.arange(first, 101) / 100
        lowest = replace(cutoff, conf=thresholds[0])
    else:
        step = 10 ** np.floor(np.log10((np.ptp(best) or 1) / 20))
        thresholds = (step * np.arange(np.ceil(best[0] / step) - 1, best[-1] // step + 1)).round(12)
        lowest = Cutoff(threshold=thresholds[0])
    verdicts = [
        judge(replace(scene, scores=level).keeping(lowest.indices(each)))
        for scene, level, each in zip(diagnosis.scenes, levels, found, strict=True)
    ]
    return by_threshold(verdicts, classes, thresholds, is_confidence)
