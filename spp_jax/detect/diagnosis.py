"""What a detector gets wrong among the boxes that it would report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.detect.evaluation import scenes_of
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
class Cutoff:
    """Which guesses are reported. The default is that of `spp detect`."""

    # Scores above this; or, if it is given, a confidence of at least `conf`.
    threshold: float = 0.0
    conf: float | None = None
    one_label: bool = True

    @classmethod
    def of_flags(cls, threshold: float | None, conf: float | None, all_labels: bool) -> Cutoff:
        if threshold is not None and conf is not None:
            raise InputError("give --conf or --threshold, not both")
        if threshold is not None and not np.isfinite(threshold):
            raise InputError(f"--threshold must be a number; got {threshold}")
        if conf is not None and not 0 <= conf <= 1:
            raise InputError(f"--conf is a probability from 0 to 1, such as 0.5; got {conf}")
        return cls(threshold or 0.0, conf, one_label=threshold is None and not all_labels)

    def reported(self, found: Detections) -> Int[Host, "R"]:
        """Indices, best first."""
        passes = (
            found.scores > self.threshold if self.conf is None else found.confidence >= self.conf
        )
        kept = np.flatnonzero(passes)
        if self.one_label:
            return kept[found.take(kept).best_guesses()]
        return kept[np.argsort(-found.scores[kept], kind="stable")]

    def __str__(self) -> str:
        level = (
            f"a score above {self.threshold:g}"
            if self.conf is None
            else f"a confidence of at least {self.conf:g}"
        )
        labels = "one label for each object" if self.one_label else "every label"
        return f"boxes with {level}, {labels}"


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
    scenes, reported = scenes_of(found, examples), [cutoff.reported(each) for each in found]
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
    is_confidence = cutoff.conf is not None or (is_calibrated and cutoff.one_label)
    levels = [each.confidence if is_confidence else each.scores for each in found]
    objects = sum(len(scene.truth) for scene in diagnosis.scenes)
    most = max(_SWEPT_PER_OBJECT * objects, 2 * sum(map(len, diagnosis.reported)), _LEAST_SWEPT)
    best = np.sort(np.concatenate(levels))[-most:]
    if is_confidence:
        thresholds = np.arange(min(np.ceil(100 * best[0]), 99), 101) / 100
        lowest = replace(cutoff, conf=thresholds[0])
    else:
        step = 10 ** np.floor(np.log10((np.ptp(best) or 1) / 20))
        thresholds = (step * np.arange(best[0] // step, best[-1] // step + 1)).round(12)
        lowest = Cutoff(thresholds[0], one_label=False)  # As --threshold counts them.
    verdicts = [
        judge(replace(scene, scores=level).keeping(lowest.reported(each)))
        for scene, level, each in zip(diagnosis.scenes, levels, found, strict=True)
    ]
    return by_threshold(verdicts, classes, thresholds, is_confidence)
