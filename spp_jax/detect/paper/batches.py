"""The windows that fine-tuning learns from, and their batches (section 4.1)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spp_jax.detect.config import FineTuneConfig
from spp_jax.detect.paper.svm import Scaling
from spp_jax.detect.paper.training_set import TrainingImage, TrainingSet, random_windows
from spp_jax.detect.paper.windows import WindowFeatures
from spp_jax.errors import InputError
from spp_jax.shapes import Float, Host, Int

BACKGROUND, UNUSED = 0, -1
# Batches are drawn from a buffer of windows that is refilled every round. It takes some from each
# of many images: a round on a few images would pull the layers towards those, and miss classes.
_IMAGES_PER_ROUND, _STEPS_PER_ROUND, _DRAWS_PER_WINDOW = 1024, 512, 2
# The buffer holds at most this many values, of two bytes each.
_MOST_VALUES = 2**29
_MOST_POSITIVES_ONLY_PER_ROUND = 8192
_FEWEST_WINDOWS, _SAMPLED_IMAGES = 8, 64
_NEW_INPUT_RMS = 0.5


def window_labels(image: TrainingImage, config: FineTuneConfig) -> Int[Host, "N"]:
    """The class plus one, `BACKGROUND`, or `UNUSED`."""
    overlap, nearest = image.nearest(True)
    labels = np.append(np.where(image.objects.difficult, UNUSED, image.objects.labels + 1), UNUSED)
    is_negative = (overlap >= config.least_negative_iou) & (not image.positives_only)
    otherwise = np.where(is_negative, BACKGROUND, UNUSED)
    return np.where(overlap >= config.positive_iou, labels[nearest], otherwise)


def _draw(
    labels: Int[Host, "N"], count: int, config: FineTuneConfig, random: np.random.Generator
) -> Int[Host, "M"]:
    """`count` indices with the set share of positives, less the share of a kind that is missing."""
    positives = round(config.positive_fraction * count)
    kinds = np.flatnonzero(labels > 0), np.flatnonzero(labels == BACKGROUND)
    draws = zip(kinds, (positives, count - positives), strict=True)
    return np.concatenate([random.choice(k, n, len(k) < n) if len(k) else k for k, n in draws])


def draw_batch(
    labels: Int[Host, "N"], config: FineTuneConfig, random: np.random.Generator
) -> Int[Host, "batch"]:
    return _draw(labels, config.batch_size, config, random)


@dataclass(frozen=True)
class Sampler:
    """Every round takes images with background, however many more give only positives."""

    data: TrainingSet
    config: FineTuneConfig
    with_background: Sequence[TrainingImage]
    without: Sequence[TrainingImage]

    @classmethod
    def of(cls, data: TrainingSet, config: FineTuneConfig) -> Sampler:
        groups: dict[bool, list[TrainingImage]] = {True: [], False: []}
        for image in data.images:
            if not image.objects.difficult.all():
                facings = [image, replace(image, mirrored=True)] if config.mirror else [image]
                groups[BACKGROUND in window_labels(image, config)] += facings
        if not groups[True]:
            raise InputError(
                "fine-tuning needs background windows, and no proposal overlaps an object by an "
                f"IoU from {config.least_negative_iou} to {config.positive_iou}"
            )
        return cls(data, config, groups[True], groups[False])

    def _images(self, random: np.random.Generator) -> list[TrainingImage]:
        """The same share of both groups, so that each image is seen about as often."""
        count = min(_IMAGES_PER_ROUND, len(self.with_background))
        others = -(-len(self.without) * count // len(self.with_background))
        others = min(others, _MOST_POSITIVES_ONLY_PER_ROUND)
        return [
            group[index]
            for group, wanted in ((self.with_background, count), (self.without, others))
            for index in random.choice(len(group), wanted, replace=False)
        ]

    @property
    def steps_per_round(self) -> int:
        draws = _DRAWS_PER_WINDOW * _MOST_VALUES // self.data.extractor.width
        return int(np.clip(draws // self.config.batch_size, 1, _STEPS_PER_ROUND))

    def scaling(
        self,
        random: np.random.Generator,
        inputs: Callable[[WindowFeatures], Float[Host, "N D"]] = lambda features: features.take(),
    ) -> Scaling:
        """Gives new layers `inputs` of about unit size."""
        chosen = random_windows(self._images(random)[:_SAMPLED_IMAGES], random)
        sample = np.concatenate(list(self.data.stream(chosen, inputs)))
        mean = sample.mean(axis=0) * self.config.new_centred
        return Scaling(mean, _NEW_INPUT_RMS / max(np.sqrt(np.mean((sample - mean) ** 2)), 1e-12))

    def buffer(
        self, scaling: Scaling, random: np.random.Generator
    ) -> tuple[Float[Host, "N D"], Int[Host, "N"]]:
        windows = self.steps_per_round * self.config.batch_size // _DRAWS_PER_WINDOW
        each = max(windows // min(_IMAGES_PER_ROUND, len(self.with_background)), _FEWEST_WINDOWS)
        selections, labels = [], []
        for image in self._images(random):
            of_image = window_labels(image, self.config)
            chosen = np.unique(_draw(of_image, each, self.config, random))
            selections.append((image, chosen))
            labels.append(of_image[chosen])
        rows = self.data.stream(selections, lambda features: scaling(features.take()))
        return np.concatenate(list(rows)), np.concatenate(labels)
