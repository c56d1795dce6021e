"""Fitting and scoring many detectors on the same images, each only once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from experiments.support.windows import Windows
from spp_jax import detect
from spp_jax.cache.arrays import ArrayCache, Arrays
from spp_jax.data import Example
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import attempt, image_digest
from spp_jax.detect.evaluation import judged
from spp_jax.detect.paper.detector import PaperDetector
from spp_jax.detect.paper.fitting import fit_paper
from spp_jax.metrics.average_precision import Curve
from spp_jax.models import Network
from spp_jax.models.storage.saving import network_digest
from spp_jax.progress import track
from spp_jax.settings import digest
from spp_jax.shapes import Float, Host, Int

RESAMPLES = 500


class Recipe(NamedTuple):
    network: Network
    config: detect.DetectorConfig
    # Of the truncated SVDs that replace the fc layers, if any do.
    ranks: tuple[int, ...] = ()
    windows: Windows = Windows()

    def made_from(self) -> tuple[object, ...]:
        # Results that were stored before there were other windows keep their keys.
        other = () if self.windows == Windows() else (self.windows,)
        return network_digest(self.network), self.config, self.ranks, *other


def resampled_maps(
    found: Sequence[Detections], examples: Sequence[Example], draws: Int[Host, "R N"]
) -> Float[Host, "R"]:
    """The 11-point mAP of each resample, which says how many times it takes each image."""
    verdicts = [judged(*pair) for pair in zip(found, (e.annotated for e in examples), strict=True)]
    is_hit, counts = map(np.concatenate, zip(*verdicts, strict=True))
    every, owners = Detections.join(found), np.repeat(range(len(found)), list(map(len, found)))
    objects = [each.annotated.labels_to_find for each in examples]
    precisions, present = [], np.unique(np.concatenate(objects))
    for label in track(present, "bootstrap", len(present), "classes"):
        own = np.flatnonzero(counts & (every.labels == label))
        own = own[np.argsort(-every.scores[own], kind="stable")]
        totals = draws @ [(labels == label).sum() for labels in objects]
        rows = (np.repeat(own, draw[owners[own]]) for draw in draws)
        precisions.append(
            [
                Curve.of(every.scores[row], is_hit[row], total).average_precision()
                if total
                else np.nan
                for row, total in zip(rows, totals, strict=True)
            ]
        )
    has_objects = ~np.isnan(precisions).all(axis=0)
    return np.nanmean(np.array(precisions)[:, has_objects], axis=0)


def _describe(example: Example) -> object:
    objects = example.annotated
    labels = objects.boxes.tolist(), objects.labels.tolist(), objects.difficult.tolist()
    return str(attempt(image_digest, example.image)), labels


class Study:
    """Detections stay in the cache. Several recipes in one call are detectors in combination."""

    def __init__(
        self,
        classes: Sequence[str],
        training: Sequence[Example],
        testing: Sequence[Example],
        precision: str | None = None,
    ) -> None:
        self.classes, self.training, self.testing = classes, list(training), list(testing)
        self.precision = precision
        # A detector is wanted for its score, its time, and perhaps the combination.
        self._fit = lru_cache(maxsize=2)(self._fit_anew)
        self._resampled = cache(self._resample)

    @property
    def counts(self) -> dict[str, int]:
        return {"fitted": len(self.training), "tested": len(self.testing)}

    @cached_property
    def _data(self) -> str:
        splits = [list(map(_describe, split)) for split in (self.training, self.testing)]
        return digest(self.classes, splits)

    def key(self, *recipes: Recipe) -> str:
        """Changes whenever their detections could."""
        return digest(self._data, [recipe.made_from() for recipe in recipes], self.precision)

    def _fit_anew(
        self, network: Network, config: detect.DetectorConfig, windows: Windows
    ) -> PaperDetector:
        proposer = windows.for_fitting(config.proposals, self.training)
        return fit_paper(network, self.training, self.classes, config, proposer)

    def fit(self, recipe: Recipe) -> PaperDetector:
        detector = self._fit(recipe.network, recipe.config, recipe.windows)
        return detector.compressed(recipe.ranks) if recipe.ranks else detector

    def found(self, *recipes: Recipe) -> list[Detections]:
        def compute() -> Arrays:
            detectors = list(map(self.fit, recipes))
            proposer = recipes[0].windows.for_testing(recipes[0].config.proposals)
            found, _ = detect.detect_all(detectors, self.testing, self.classes, proposer)
            every, ends = Detections.join(found), np.cumsum(list(map(len, found)))
            return {
                "boxes": every.boxes,
                "scores": every.scores,
                "labels": every.labels,
                "ends": ends,
            }

        arrays = ArrayCache.of("detections").fetch(self.key(*recipes), compute)
        every = Detections.of(arrays["boxes"], arrays["scores"], arrays["labels"])
        return [every.take(part) for part in np.split(np.arange(len(every)), arrays["ends"][:-1])]

    def scores(self, *recipes: Recipe) -> dict[str, Any]:
        return detect.score_detections(self.found(*recipes), self.testing, self.classes).as_json()

    def _resample(self, *recipes: Recipe) -> Float[Host, "R"]:
        """The mAP of the test images, then of each resample. All recipes get the same ones."""
        count = len(self.testing)
        draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, RESAMPLES)
        draws = np.concatenate([np.ones((1, count), int), draws])
        return resampled_maps(self.found(*recipes), self.testing, draws)

    def change(self, new: Sequence[Recipe], old: Sequence[Recipe]) -> dict[str, Any]:
        """In mAP, with a 95% interval from a paired bootstrap over the test images."""
        whole, *resampled = (self._resampled(*new) - self._resampled(*old)).tolist()
        return {"change": whole, "interval": np.quantile(resampled, [0.025, 0.975]).tolist()}
