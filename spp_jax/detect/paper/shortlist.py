"""Choosing the few boxes of an image that the last stage scores again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spp_jax.cache.arrays import ArrayCache, Arrays
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import Decoded
from spp_jax.data.images.resizing import Size, size_of
from spp_jax.detect.config import DetectorConfig, LastStageConfig
from spp_jax.detect.layers import Linear, as_arrays
from spp_jax.detect.paper.windows import MapExtractor, key_of_boxes
from spp_jax.detect.suppression import survivors, voted
from spp_jax.models.weights import weights_digest
from spp_jax.shapes import Float, Host

# A shortlist has no two boxes that overlap by more, and is drawn from so many times its length.
_MOST_IOU, _DEPTH = 0.6, 16
# Voting draws its boxes together, and those that then overlap by more count as one.
_VOTED_IOU = 0.75
_PLACES_PER_OBJECT = 3


def _best_boxes(found: Detections, most: int, voting: bool) -> Float[Host, "M 4"]:
    found = found.take(np.argsort(-found.scores, kind="stable")[: _DEPTH * most])
    best = found.take(survivors(found.boxes, found.scores, _MOST_IOU, 2 * most))
    best = voted(best, found) if voting else best
    return best.boxes[survivors(best.boxes, best.scores, _VOTED_IOU, most)]


def is_crowded(found: Detections, length: int) -> bool:
    """Whether a shortlist of this length may have lost objects, each taking several places."""
    return bool((found.scores > 0).sum() >= length / _PLACES_PER_OBJECT)


@dataclass(frozen=True, eq=False)
class Shortlister:
    """The shortlists of the detector that has these parts, by which they are cached."""

    extractor: MapExtractor
    layers: Sequence[Linear]
    config: DetectorConfig

    @cached_property
    def _store(self) -> ArrayCache:
        layers = weights_digest(as_arrays(self.layers))
        config = replace(self.config, last_stage=LastStageConfig(self.config.last_stage.windows))
        return ArrayCache.of("shortlists", self.extractor.digest, layers, config)

    def __call__(
        self,
        image: Decoded,
        boxes: Float[Host, "N 4"],
        first_look: Callable[[np.ndarray, Size], Detections],
        cache: bool,
    ) -> Float[Host, "M 4"]:
        """The best, of any class, of what `first_look` makes of the proposed `boxes`."""

        def compute() -> Arrays:
            found = first_look(boxes, size_of(image.image))
            return {"boxes": _best_boxes(found, self.config.last_stage.windows, self.config.voting)}

        stored = self._store.fetch(key_of_boxes(image, boxes), compute) if cache else compute()
        return stored["boxes"]
