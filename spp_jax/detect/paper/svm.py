"""A linear SVM for each class, trained with hard-negative mining (section 4.1)."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

from spp_jax.detect.config import SvmConfig
from spp_jax.detect.layers import Linear, side_by_side, through
from spp_jax.detect.paper.training_set import Labelled, TrainingImage, TrainingSet, random_windows
from spp_jax.detect.paper.windows import WindowFeatures
from spp_jax.detect.selection import NEVER
from spp_jax.detect.suppression import survivors
from spp_jax.progress import log, track
from spp_jax.shapes import Bool, Float, Host, Int

# From the authors' release.
MEAN_NORM, BIAS_MULTIPLIER = 20.0, 10.0
HARD_ABOVE = -1.0001
_SAMPLED_IMAGES = 32
POSITIVES, MINING = "learning the objects", "learning the background"


@dataclass(frozen=True, eq=False)
class Scaling:
    """A layer that is being trained sees `(x - mean) * gain`."""

    mean: Float[Host, "D"]
    gain: float

    @classmethod
    def of(cls, sample: Float[Host, "N D"], centre: bool) -> Scaling:
        mean = sample.mean(axis=0) * centre
        return cls(mean, MEAN_NORM / max(float(np.linalg.norm(sample - mean, axis=1).mean()), 1e-9))

    def __call__(self, rows: Float[Host, "N D"]) -> Float[Host, "N D"]:
        return ((rows - self.mean) * self.gain).astype(np.float16)

    def fold_into(self, layer: Linear) -> Linear:
        kernel = layer.kernel * self.gain
        return Linear(kernel, layer.bias - self.mean @ kernel)


@dataclass
class Miner:
    """One class's positives, its bounded cache of negatives, and the SVM that fits them.

    When hard negatives outnumber the cache, as they do if objects are crowded or unlabelled, no
    one solution fits them all. Keeping only the hardest would leave nothing but lookalikes, and
    the SVM would forget the background. So some ordinary negatives always stay, the others are
    dropped at random, and the solutions from then on are averaged.
    """

    positives: Float[Host, "P D"]
    ordinary: Float[Host, "O D"]
    capacity: int
    config: SvmConfig
    negatives: list[np.ndarray] = field(default_factory=list)
    unseen: int = 0
    svm: Linear | None = None
    overflows: int = 0

    def add(self, rows: Float[Host, "N D"]) -> bool:
        """Cache more negatives, and say whether that changed the SVM."""
        if len(rows):  # Most images give most classes none.
            self.negatives.append(rows)
        self.unseen += len(rows)
        is_due = self.unseen >= min(self.config.retrain_after, self.capacity // 2)
        if is_due:
            self.retrain()
        return is_due

    def retrain(self) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.svm import LinearSVC

        if not self.unseen or not len(self.positives):
            return
        rows = np.concatenate([self.positives, self.ordinary, *self.negatives], dtype=np.float64)
        is_positive = np.arange(len(rows)) < len(self.positives)
        solver = LinearSVC(
            C=self.config.c,
            loss="hinge",
            class_weight={True: self.config.positive_weight, False: 1},
            intercept_scaling=BIAS_MULTIPLIER,
            tol=0.1,  # LIBLINEAR's own default, which the authors used.
            random_state=0,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solver.fit(rows, is_positive)
        solution = Linear(solver.coef_.T, solver.intercept_)
        scores = solution(rows[len(self.positives) + len(self.ordinary) :])[:, 0]
        hard = np.flatnonzero(scores >= self.config.evict_below)
        kept = np.random.default_rng(self.overflows).permutation(hard)[: self.capacity // 2]
        share = 1 / (1 + self.overflows)
        self.svm = jax.tree.map(lambda a, b: a + share * (b - a), self.svm or solution, solution)
        self.overflows += len(kept) < len(hard)
        self.negatives, self.unseen = [np.concatenate(self.negatives)[kept]], 0


def _is_clear(image: TrainingImage, label: int, config: SvmConfig) -> Bool[Host, "N"]:
    return image.nearest(image.objects.labels == label)[0] <= config.negative_iou


def hard_negatives(
    image: TrainingImage, label: int, scores: Float[Host, "N"], config: SvmConfig
) -> Int[Host, "M"]:
    """Boxes clear of this class's objects and inside the margin, thinned, the hardest first."""
    hard = np.flatnonzero(_is_clear(image, label, config) & (scores > HARD_ABOVE))
    most = config.negatives_per_image
    return hard[survivors(image.boxes[hard], scores[hard], config.thinning_iou, most)]


def _positives(
    data: TrainingSet, config: SvmConfig, most: int, random: np.random.Generator
) -> list[Labelled]:
    labels = range(len(data.classes))
    found, counts = data.sample_covering(labels, config.positive_iou, most, random)
    for name, count in zip(data.classes, counts, strict=True):
        if count > most:
            log.info("The SVM for %r has room for %d of its %d positive windows", name, most, count)
    return found


def _merged(miners: Sequence[Miner], scaling: Scaling, untrained: float) -> Linear:
    constant = Linear(np.zeros((len(scaling.mean), 1)), np.array([untrained]))
    return side_by_side([scaling.fold_into(miner.svm or constant) for miner in miners])


def fit_svms(
    data: TrainingSet, hidden: Sequence[Linear] = (), config: SvmConfig = SvmConfig(), seed: int = 0
) -> Linear:
    """The K SVMs as one layer on the output of `hidden`, or on the pooled features.

    Args:
      data: From `prepare_training_set`.
      hidden: The fc layers under the SVMs, as `fine_tune` gives them.
      config: What counts as positive and negative, C, and the bounds on memory.
      seed: Decides the order of the images, and the samples.

    Example::

        svms = fit_svms(data, fine_tune(data), SvmConfig("fc7"))
    """
    random = np.random.default_rng(seed)
    searched = [image for image in data.images if not image.positives_only]
    searched = [searched[index] for index in random.permutation(len(searched))]

    def inputs(features: WindowFeatures) -> WindowFeatures:
        if not hidden:
            return features
        return WindowFeatures.of_rows(features.map(partial(through, hidden)))

    def rows_of(selections: Sequence[tuple[TrainingImage, np.ndarray]]) -> Iterator[np.ndarray]:
        return data.stream(selections, lambda features: inputs(features).take())

    sample = random_windows(searched[:_SAMPLED_IMAGES], random)
    sampled = np.concatenate(list(rows_of(sample)))
    scaling = Scaling.of(sampled, config.centre)
    values = min(config.cache_values, config.total_cache_values // len(data.classes))
    capacity = values // len(scaling.mean)
    found = _positives(data, config, capacity // 3, random)
    streamed = track(rows_of([entry[:2] for entry in found]), POSITIVES, len(found))
    rows, labels = (
        np.concatenate(list(map(scaling, streamed))),
        np.concatenate([each.labels for each in found]),
    )

    def new_miner(label: int) -> Miner:
        is_clear = np.concatenate([_is_clear(image, label, config)[at] for image, at in sample])
        ordinary = scaling(random.permutation(sampled[is_clear])[: capacity // 6])
        positives = rows[labels == label]
        return Miner(positives, ordinary, capacity - len(positives) - len(ordinary), config)

    miners = [new_miner(label) for label in range(len(data.classes))]
    visits = [(image, slice(None)) for image in searched] * config.passes
    svms = _merged(miners, scaling, untrained=0)
    for (image, _), features in zip(
        visits, track(data.stream(visits, inputs), MINING, len(visits)), strict=True
    ):
        # Noise far below the margin breaks the ties of an untrained SVM at random.
        scores = features.map(svms.__call__) + 1e-6 * random.random((len(image.boxes), 1))
        changed = [
            miner.add(
                scaling(features.take(hard_negatives(image, label, scores[:, label], config)))
            )
            for label, miner in enumerate(miners)
            if len(miner.positives)
        ]
        svms = _merged(miners, scaling, untrained=0) if any(changed) else svms
    for name, miner in zip(data.classes, miners, strict=True):
        miner.retrain()
        if miner.svm is None:
            log.warning(
                "The class %r has no positive or no negative window, and is never found", name
            )
    return _merged(miners, scaling, untrained=NEVER)
