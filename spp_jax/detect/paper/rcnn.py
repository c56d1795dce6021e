"""Window features the R-CNN way, for comparison: each box is warped and run on its own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from spp_jax.data.images.decoding import ImageSource, open_image
from spp_jax.data.images.resizing import Size, resize
from spp_jax.data.streaming.buckets import Job, run_in_buckets
from spp_jax.detect.config import WindowConfig
from spp_jax.detect.paper.windows import RowExtractor, to_half
from spp_jax.detect.windows import join_maps
from spp_jax.models.compiled import compiled
from spp_jax.ops.pyramid import pool
from spp_jax.shapes import Array, Float, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network


def _pool_crops(network: Network, config: WindowConfig, crops: Array, *_: object) -> Array:
    maps = network.maps(crops)
    return to_half(join_maps([pool(maps[p.layer], p.levels) for p in config.pooling], config))


class WarpExtractor(RowExtractor):
    """There are no shared maps to cache."""

    def _rows_to_store(
        self, source: ImageSource, size: Size, boxes: Float[Host, "N 4"]
    ) -> Float[Host, "N D"]:
        image, resample = open_image(source), self.network.preprocessing.resample
        square = (self.config.target_side,) * 2
        jobs = (
            Job(i, resize(image, square, resample, box)) for i, box in enumerate(boxes.tolist())
        )
        rows = np.zeros((len(boxes), self.width), np.float16)
        run = compiled(_pool_crops, self.network, self.config)
        for index, row in run_in_buckets(run, jobs, has_fc=False):
            rows[index] = row
        return rows
