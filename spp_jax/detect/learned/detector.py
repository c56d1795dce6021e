"""A trained detector that proposes its own windows."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, Self

import jax
import numpy as np

from spp_jax.data.detections import Detections
from spp_jax.data.fitted import Seen
from spp_jax.data.images.decoding import Decoded, ImageSource, open_image
from spp_jax.data.images.resizing import Size, size_of
from spp_jax.data.streaming.buckets import bucket_count, pad_to
from spp_jax.detect.interface import MOST_DETECTIONS, BaseDetector, Search, WindowSource
from spp_jax.detect.layers import Linear
from spp_jax.detect.learned.calibration import Calibration
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.crowding import crowding
from spp_jax.detect.learned.devices import inputs_per_batch, padded_count
from spp_jax.detect.learned.head import Weights
from spp_jax.detect.learned.inference import Found, Parts, find_objects
from spp_jax.detect.learned.start import new_parts
from spp_jax.detect.learned.tiles import Tile, answers_for, tiles_of
from spp_jax.detect.suppression import distinct
from spp_jax.detect.windows import checked_proposals
from spp_jax.errors import InputError
from spp_jax.models.compiled import compiled
from spp_jax.models.deferred import DeferredNetwork
from spp_jax.models.storage.bundle import Bundle, saved_parts
from spp_jax.models.storage.saving import save_model
from spp_jax.models.weights import with_weights
from spp_jax.ops.boxes import box_area, clip_boxes
from spp_jax.parallel import parallel_map, require_unforked
from spp_jax.settings import from_json
from spp_jax.shapes import AnyArray, Float, Host, Shaped

if TYPE_CHECKING:
    from spp_jax.models.network import Network


@dataclass(frozen=True, eq=False)
class Sighting:
    """An image's detections at any score, with what each score was made from."""

    found: Detections
    evidence: Float[Host, "N E"]


def _required() -> NoReturn:
    raise TypeError("a LearnedDetector needs svms, head and calibration")


@dataclass(frozen=True, eq=False, repr=False)
class LearnedDetector(BaseDetector):
    """Its `head` proposes and refines boxes, and its `svms` score their pooled features."""

    network: Network
    classes: tuple[str, ...]
    config: LearnedConfig
    # These two keep their places in the released constructor, and are ignored.
    hidden: InitVar[tuple[Linear, ...]] = ()
    svms: Linear = field(default_factory=_required)
    regressors: InitVar[Linear | None] = None
    head: Weights = field(default_factory=_required)
    calibration: Calibration = field(default_factory=_required)
    # The first stage's losses while it was fitted: for classes, cells' boxes and edges.
    losses: Float[Host, "steps 3"] = field(default_factory=lambda: np.zeros((0, 3)))
    # The epoch, and the AP50 on held-out images, at a few moments while it was fitted.
    held_out_scores: tuple[tuple[float, float], ...] = ()
    seen: Seen = Seen()

    @classmethod
    def of(
        cls, network: Network, classes: Sequence[str], config: LearnedConfig, parts: Parts
    ) -> LearnedDetector:
        return cls(network, tuple(classes), config, **jax.device_put(parts)._asdict())

    @property
    def parts(self) -> Parts:
        return Parts(self.head, self.svms, self.calibration)

    @property
    def nms_iou(self) -> float:
        return self.config.nms_iou

    @property
    def images_at_once(self) -> int:
        return inputs_per_batch()

    @cached_property
    def proposer(self) -> WindowSource:
        return _OwnWindows(self)

    @cached_property
    def _find(self) -> Callable[..., Found]:
        return compiled(find_objects, self.network, self.config.for_detecting())

    def detect_batch(self, images: Shaped[AnyArray, "B H W 3"]) -> Found:
        """Pure JAX, for `jit` and `jax.export`. The images are taken at the size that they have.

        Give them about `config.framing.side` squared pixels, as `detect` does.
        """
        return find_objects(self.network, self.config, self.parts, images)

    def detect(
        self,
        image: ImageSource,
        *,
        threshold: float = 0.0,
        proposals: Float[Host, "N 4"] | None = None,
        cache: bool = False,
    ) -> Detections:
        """Boxes that score above `threshold`, best first, with their `probabilities`.

        A score is log-odds, counted from the probability at which F1 is greatest. `proposals`
        take the place of the detector's own windows. Nothing is worth caching.
        """
        (sighting,) = self.sight([image], None if proposals is None else [proposals])
        return sighting.found.take(sighting.found.scores > threshold)

    def find(
        self, images: Sequence[Decoded], search: Search, partners: Sequence[Self] = ()
    ) -> list[Detections]:
        propose = search.proposer
        given = [propose(each, cache=search.cache) for each in images] if propose else None
        return [sighting.found for sighting in self.sight(images, given)]

    def reached_limit(self, found: Detections) -> str | None:
        return crowding(found, self.config.windows_kept, self.config.framing)

    def sight(
        self, sources: Sequence[ImageSource], proposals: Sequence[Float[Host, "N 4"]] | None = None
    ) -> list[Sighting]:
        """Several images, whose inputs of one shape share batches."""
        require_unforked()
        images = list(map(open_image, sources))
        tiles = [tiles_of(size_of(image), self.config.framing) for image in images]
        given = proposals and list(map(checked_proposals, proposals, map(size_of, images)))
        places = given and (bucket_count(max(map(len, given)), smallest=512),)

        def run(batch: Sequence[tuple[int, Tile]]) -> Iterator[tuple[tuple[int, Tile], Found]]:
            filled = [*batch, *[batch[-1]] * (padded_count(len(batch)) - len(batch))]
            arrays = [np.stack([tile.pixels(images[i]) for i, tile in filled])]
            if given and places:
                boxes = (clip_boxes(tile.from_image(given[i]), tile.content) for i, tile in filled)
                arrays.append(np.stack([pad_to(each, places) for each in boxes]))
            found = jax.device_get(self._find(self.parts, *arrays))
            return zip(batch, map(Found._make, zip(*found, strict=True)), strict=False)

        batches = _batches(tiles)
        results = (parallel_map if len(batches) > 1 else map)(run, batches)
        by_input = {key: found for result in results for key, found in result}
        return [
            self._merged([(tile, by_input[index, tile]) for tile in own])
            for index, own in enumerate(tiles)
        ]

    def _merged(self, by_tile: Sequence[tuple[Tile, Found]]) -> Sighting:
        framing, parts, evidence = self.config.framing, [], []
        for index, (tile, found) in enumerate(by_tile):
            boxes = tile.to_image(np.asarray(found.boxes))
            own = np.asarray(found.valid) & (box_area(boxes) > 0)
            own &= answers_for(tile, framing.whole and index == 0, boxes, framing)
            parts.append(Detections.of(boxes, found.scores, found.labels).take(own))
            evidence.append(found.evidence[own])
        joined = Detections.join(parts)
        kept = np.argsort(-joined.scores, kind="stable")[:MOST_DETECTIONS]
        if len(by_tile) > 1:
            kept = kept[distinct(joined.take(kept), self.config.nms_iou, MOST_DETECTIONS)]
        chances = self.calibration.probability(joined.scores)
        joined = replace(joined, probabilities=chances, classes=self.classes).take(kept)
        return Sighting(joined, np.concatenate(evidence)[kept])

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        description = {"classes": self.classes, "config": self.config, "learned": True}
        description["seen"] = self.seen.as_json()
        save_model(path, "detector", self.network, description, self.parts, overwrite=overwrite)


def _batches(tiles: Sequence[Sequence[Tile]]) -> list[list[tuple[int, Tile]]]:
    by_shape: dict[Size, list[tuple[int, Tile]]] = defaultdict(list)
    for index, own in enumerate(tiles):
        for tile in own:
            by_shape[tile.shape].append((index, tile))
    size = inputs_per_batch()
    return [same[i : i + size] for same in by_shape.values() for i in range(0, len(same), size)]


class _OwnWindows:
    """A learned detector's windows, for use wherever a `Proposer` is taken."""

    def __init__(self, detector: LearnedDetector) -> None:
        self.config, self._detector = detector.config.proposals, detector

    def __call__(self, source: ImageSource, *, cache: bool = False) -> Float[Host, "N 4"]:
        return np.unique(self._detector.detect(source, threshold=-math.inf).boxes, axis=0)


def _as_parts(arrays: Mapping[str, Host]) -> Parts:
    def under(prefix: str) -> dict[str, Host]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    for name in ("svms.kernel", "svms.bias", *(f"calibration.{f}" for f in Calibration._fields)):
        if name not in arrays:
            raise InputError(f"the array {name} is missing")
    return Parts(under("head."), Linear(**under("svms.")), Calibration(**under("calibration.")))


def restore_learned(bundle: Bundle, network: Network) -> LearnedDetector:
    config = from_json(LearnedConfig, bundle.description["config"])
    classes = bundle.description["classes"]
    if isinstance(network, DeferredNetwork):  # Their shapes are checked if it is ever built.
        parts = _as_parts(saved_parts(bundle))
    else:
        parts = with_weights(new_parts(network, config, len(classes)), saved_parts(bundle))
    seen = Seen.from_json(bundle.description.get("seen"))
    return replace(LearnedDetector.of(network, classes, config, parts), seen=seen)
