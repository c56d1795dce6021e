"""Window features the R-CNN way, for comparison: each box is warped and run on its own."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from PIL import Image

from spp_jax.data.images.decoding import ImageSource, image_digest, open_image
from spp_jax.data.images.resizing import Size, resize
from spp_jax.data.streaming.buckets import Job, run_in_buckets
from spp_jax.data.streaming.cache import ArrayCache
from spp_jax.detect.config import WindowConfig
from spp_jax.detect.windows import MapExtractor, WindowFeatures, join_maps, to_half
from spp_jax.models.compiled import compiled
from spp_jax.models.network import Network
from spp_jax.ops.pyramid import pool
from spp_jax.shapes import Array, Float, Host


def _pool_crops(network: Network, config: WindowConfig, crops: Array, *_: Any) -> Array:
    maps = network.maps(crops)
    return to_half(join_maps([pool(maps[p.layer], p.levels) for p in config.pooling], config))


def _as_features(rows: np.ndarray) -> WindowFeatures:
    return WindowFeatures([jnp.asarray(rows.astype(np.float32))], [len(rows)], np.arange(len(rows)))


class WarpExtractor(MapExtractor):
    """There are no shared maps to cache, so the cache holds every box's features."""

    def _rows(self, image: Image.Image, boxes: np.ndarray) -> Float[Host, "N D"]:
        size, resample = (self.config.target_side,) * 2, self.network.preprocessing.resample
        jobs = (Job(i, resize(image, size, resample, box)) for i, box in enumerate(boxes.tolist()))
        rows = np.zeros((len(boxes), self.width), np.float16)
        run = compiled(_pool_crops, self.network, self.config)
        for index, row in run_in_buckets(run, jobs):
            rows[index] = row
        return rows

    def _cached_rows(self, source: ImageSource, boxes: np.ndarray) -> np.ndarray:
        config = self.config
        store = ArrayCache.of(
            "warped", self.digest, config.pooling, config.target_side, config.normalise
        )
        key = hashlib.sha256(image_digest(source).encode() + boxes.tobytes()).hexdigest()
        return store.fetch(key, lambda: {"rows": self._rows(open_image(source), boxes)})["rows"]

    def of(
        self, source: ImageSource, size: Size, *, cache: bool = False
    ) -> Callable[[np.ndarray], WindowFeatures]:
        rows = (
            partial(self._cached_rows, source) if cache else partial(self._rows, open_image(source))
        )
        return lambda boxes: _as_features(rows(boxes))

    def fill_cache(self, source: ImageSource, size: Size, boxes: np.ndarray) -> None:
        self._cached_rows(source, boxes)

    def stored(
        self, source: ImageSource, size: Size, boxes: np.ndarray, chosen: Any
    ) -> WindowFeatures:
        return _as_features(self._cached_rows(source, boxes)[chosen])


def extractor_for(network: Network, config: WindowConfig) -> MapExtractor:
    return (WarpExtractor if config.warp else MapExtractor)(network, config)
