"""Window features the SPP-net way: feature maps once per image and scale, then pooling."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from spp_jax.cache.arrays import ArrayCache, Arrays
from spp_jax.cache.rows import RowCache
from spp_jax.data.images.decoding import (
    Decoded,
    ImageSource,
    decode_once,
    image_digest,
    image_name,
    open_image,
)
from spp_jax.data.images.resizing import Size, at_short_side, with_short_side
from spp_jax.data.streaming.buckets import bucket_count, bucket_shape, pad_to
from spp_jax.detect.config import WindowConfig
from spp_jax.detect.windows import join_maps
from spp_jax.errors import InputError
from spp_jax.models.compiled import compiled
from spp_jax.models.storage.saving import network_digest
from spp_jax.ops.bins import num_bins
from spp_jax.ops.boxes import box_area
from spp_jax.ops.dispatch import for_products
from spp_jax.ops.geometry import project_boxes
from spp_jax.ops.regions import pool_regions
from spp_jax.shapes import AnyArray, Array, Float, Host, Int

if TYPE_CHECKING:
    from spp_jax.models.network import Network

# Coarser than for classification: every map shape is compiled for several window counts too.
_ASPECT_GROWTH = 1.33
# Refinement pools a few windows at a time, where padding would be most of the work.
_FEW_WINDOWS, _WINDOW_STEP = (64, 256), 512
# More windows than this are pooled in several blocks, to bound each one's memory.
_MOST_WINDOWS = 3072
# Some of an image's boxes, by their indices.
Chosen: TypeAlias = "slice | list[int] | Int[Host, 'M']"


@dataclass(frozen=True, eq=False)
class WindowFeatures:
    """A row for each distinct window, in padded blocks, and the row of each box."""

    blocks: Sequence[Float[Array, "_ D"]]
    counts: Sequence[int]
    index: Int[Host, "N"]

    @classmethod
    def of_rows(cls, rows: Float[Host, "N D"]) -> WindowFeatures:
        return cls([jax.device_put(rows)], [len(rows)], np.arange(len(rows)))

    def map(self, function: Callable[[AnyArray], AnyArray]) -> Float[Host, "N O"]:
        """Apply a row-wise function, once for each distinct window."""
        outputs = [
            np.asarray(function(for_products(block, count)))[:count]
            for block, count in zip(self.blocks, self.counts, strict=True)
        ]
        return np.concatenate(outputs)[self.index]

    def take(self, chosen: Chosen = slice(None)) -> Float[Host, "M D"]:
        rows, start = self.index[chosen], 0
        taken = np.empty((len(rows), self.blocks[0].shape[1]), np.float32)
        for block, count in zip(self.blocks, self.counts, strict=True):
            inside = (rows >= start) & (rows < start + count)
            taken[inside] = np.asarray(block)[rows[inside] - start]
            start += count
        return taken


def nearest_scale(boxes: Float[Host, "N 4"], size: Size, config: WindowConfig) -> Int[Host, "N"]:
    """For each box, the index of the scale that brings its area closest to the target's."""
    areas = box_area(boxes)[:, None] * (np.array(config.scales)[None] / min(size)) ** 2
    return np.abs(areas - config.target_side**2).argmin(axis=1)


def key_of_boxes(source: ImageSource, boxes: Float[Host, "N 4"]) -> str:
    """For caching what is computed from these boxes of this image."""
    return hashlib.sha256(image_digest(source).encode() + boxes.tobytes()).hexdigest()


def _facing(source: ImageSource, mirrored: bool) -> ImageSource:
    if not mirrored:
        return source
    return Decoded(source, open_image(source).transpose(Image.Transpose.FLIP_LEFT_RIGHT))


def _boxes_facing(boxes: Float[Host, "N 4"], size: Size, mirrored: bool) -> Float[Host, "N 4"]:
    x0, y0, x1, y1 = boxes.T
    return np.stack([size[1] - x1, y0, size[1] - x0, y1], axis=1) if mirrored else boxes


def to_half(array: Array) -> Array:
    """Halves the caches. Inference rounds the same way, so that it sees what training saw."""
    largest = float(np.finfo(np.float16).max)
    return jnp.clip(array, -largest, largest).astype(jnp.float16)


def _padded_count(count: int) -> int:
    return next((few for few in _FEW_WINDOWS if count <= few), bucket_count(count, _WINDOW_STEP, 2))


def _feature_maps(
    network: Network, layers: Sequence[str], image: Array, size: Array
) -> dict[str, Array]:
    maps = network.maps(image[None], size[None])
    return {layer: to_half(maps[layer][0]) for layer in layers}


@partial(jax.jit, static_argnums=2)
def _pool_windows(
    maps: Sequence[Array], windows: Int[Array, "R maps 4"], config: WindowConfig
) -> Array:
    parts = [
        pool_regions(features.astype(jnp.float32), windows[:, i], pooling.levels)
        for i, (features, pooling) in enumerate(zip(maps, config.pooling, strict=True))
    ]
    return join_maps(parts, config)


class MapExtractor:
    """Features of any boxes of an image, from one pass of the backbone for each scale."""

    def __init__(self, network: Network, config: WindowConfig) -> None:
        self.network, self.config = network.without_head(), config
        self.layers = tuple(pooling.layer for pooling in config.pooling)
        specs = [network.map_spec(layer) for layer in self.layers]
        self.geometries = [spec.geometry for spec in specs]
        self.width = sum(
            num_bins(pooling.levels) * spec.channels
            for pooling, spec in zip(config.pooling, specs, strict=True)
        )
        if min(config.scales) < (least := network.map_spec().geometry.min_input_size):
            raise InputError(f"scales must be at least {least} for this network: {config.scales}")

    @cached_property
    def _run(self) -> Callable[[np.ndarray, np.ndarray], Arrays]:
        return compiled(_feature_maps, self.network, self.layers)

    @cached_property
    def digest(self) -> str:
        return network_digest(self.network)

    def compute_maps(self, source: ImageSource, scale: int) -> Arrays:
        """The maps at one scale, padded to a bucket's shape."""
        resample = self.network.preprocessing.resample
        pixels = at_short_side(image_name(source), open_image(source), scale, resample)
        size = pixels.shape[0], pixels.shape[1]
        padded = pad_to(pixels, bucket_shape(size, _ASPECT_GROWTH))
        return jax.device_get(self._run(padded, np.array(size, np.int32)))

    def of(
        self, source: ImageSource, size: Size, *, cache: bool = False
    ) -> Callable[[np.ndarray], WindowFeatures]:
        """A function from boxes to their features. It makes each scale's maps when first needed."""
        loaded: dict[int, Arrays] = {}

        def maps_at(scale: int) -> Arrays:
            if scale not in loaded:
                loaded[scale] = (self._cached_maps if cache else self.compute_maps)(source, scale)
            return loaded[scale]

        return partial(self.pool, maps_at, size)

    def _cached_maps(self, source: ImageSource, scale: int, mirrored: bool = False) -> Arrays:
        store = ArrayCache.of("maps", self.digest, self.layers, scale)
        key = image_digest(source) + ("-mirrored" if mirrored else "")
        return store.fetch(key, lambda: self.compute_maps(_facing(source, mirrored), scale))

    def fill_cache(
        self, source: ImageSource, size: Size, boxes: Float[Host, "N 4"], mirrored: bool = False
    ) -> None:
        for choice in np.unique(nearest_scale(boxes, size, self.config)):
            self._cached_maps(source, self.config.scales[choice], mirrored)

    def stored(
        self,
        source: ImageSource,
        size: Size,
        boxes: Float[Host, "N 4"],
        chosen: Chosen,
        mirrored: bool = False,
    ) -> WindowFeatures:
        """Features of `boxes[chosen]`, through the cache. `mirrored` flips image and boxes."""
        maps_at = partial(self._cached_maps, source, mirrored=mirrored)
        return self.pool(maps_at, size, _boxes_facing(boxes[chosen], size, mirrored))

    def _rows_to_store(
        self, source: ImageSource, size: Size, boxes: Float[Host, "N 4"]
    ) -> Float[Host, "N D"]:
        rows = self.of(source, size)(boxes).take()
        # Maxima of float16 maps lose nothing in float16, unless they were scaled.
        return rows if self.config.normalise else rows.astype(np.float16)

    def stored_rows(
        self,
        source: ImageSource,
        size: Size,
        boxes: Float[Host, "N 4"],
        chosen: Chosen,
        mirrored: bool = False,
    ) -> WindowFeatures:
        """As `stored`, but the cache holds each box's features, and no maps."""

        def compute() -> Float[Host, "N D"]:
            facing = _facing(source, mirrored)
            return self._rows_to_store(facing, size, _boxes_facing(boxes, size, mirrored))

        store = RowCache(ArrayCache.of("rows", self.digest, self.config, mirrored).folder)
        key = key_of_boxes(source, boxes)
        rows = store.fetch_rows(key, np.arange(len(boxes))[chosen].tolist(), compute)
        return WindowFeatures.of_rows(np.array(rows, np.float32).reshape(len(rows), self.width))

    def pool(
        self, maps_at: Callable[[int], Arrays], size: Size, boxes: Float[Host, "N 4"]
    ) -> WindowFeatures:
        choices = nearest_scale(boxes, size, self.config)
        blocks, counts, index = [], [0], np.zeros(len(boxes), int)
        for choice in np.unique(choices):
            scale, members = self.config.scales[choice], choices == choice
            windows = self._project(boxes[members], size, with_short_side(size, scale))
            distinct, inverse = np.unique(windows, axis=0, return_inverse=True)
            index[members] = sum(counts) + inverse.ravel()
            by_layer = maps_at(scale)
            maps = [by_layer[layer] for layer in self.layers]
            for part in np.array_split(distinct, -(-len(distinct) // _MOST_WINDOWS)):
                padded = pad_to(part, (_padded_count(len(part)),))
                blocks.append(_pool_windows(maps, padded, self.config))
                counts.append(len(part))
        if not blocks:
            return WindowFeatures([jnp.zeros((0, self.width))], [0], index)
        return WindowFeatures(blocks, counts[1:], index)

    def _project(self, boxes: np.ndarray, size: Size, resized: Size) -> Int[Host, "N maps 4"]:
        scaled = boxes * np.array(2 * [resized[1] / size[1], resized[0] / size[0]], np.float32)
        cells = [geometry.output_size(np.array(resized)) for geometry in self.geometries]
        windows = [
            project_boxes(scaled, *pair) for pair in zip(self.geometries, cells, strict=True)
        ]
        return np.stack(windows, axis=1)


class RowExtractor(MapExtractor):
    """For features that cost much for each box: the cache holds those, and no maps."""

    def of(
        self, source: ImageSource, size: Size, *, cache: bool = False
    ) -> Callable[[np.ndarray], WindowFeatures]:
        if cache:
            return lambda boxes: self.stored_rows(source, size, boxes, slice(None))
        image = decode_once(source)
        return lambda boxes: WindowFeatures.of_rows(
            self._rows_to_store(image, size, boxes).astype(np.float32)
        )

    def fill_cache(
        self, source: ImageSource, size: Size, boxes: Float[Host, "N 4"], mirrored: bool = False
    ) -> None:
        self.stored_rows(source, size, boxes, [], mirrored)

    def stored(
        self,
        source: ImageSource,
        size: Size,
        boxes: Float[Host, "N 4"],
        chosen: Chosen,
        mirrored: bool = False,
    ) -> WindowFeatures:
        return self.stored_rows(source, size, boxes, chosen, mirrored)
