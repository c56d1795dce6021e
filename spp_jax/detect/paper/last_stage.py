"""Window features from pretrained layers after the pooling: a backbone's last stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.cache.arrays import Arrays
from spp_jax.data.images.decoding import ImageSource
from spp_jax.data.images.resizing import Size, with_short_side
from spp_jax.data.streaming.buckets import pad_to
from spp_jax.detect.config import WindowConfig
from spp_jax.detect.paper.windows import (
    MapExtractor,
    RowExtractor,
    WindowFeatures,
    nearest_scale,
    to_half,
)
from spp_jax.detect.windows import join_maps
from spp_jax.errors import InputError
from spp_jax.models.backbones.base import STAGE_INPUT, StagedBackbone
from spp_jax.models.compiled import compiled
from spp_jax.ops.align import align_regions
from spp_jax.ops.pyramid import pool
from spp_jax.shapes import Array, Float, Host, Int

if TYPE_CHECKING:
    from spp_jax.models.network import Network

_CACHED_MAP = "stage input"
# One count of windows needs one program, and few keep the stage's activations in a CPU's cache.
_CPU_BATCH, _ACCELERATOR_BATCH = 8, 64


def has_last_stage(network: Network) -> bool:
    maps = list(network.backbone.map_specs())
    return isinstance(network.backbone, StagedBackbone) and maps[-2:-1] == [STAGE_INPUT]


def staged(network: Network) -> StagedBackbone:
    if not has_last_stage(network):
        raise InputError(
            "only an EfficientNet-Lite or a ResNet has a last stage that can follow the pooling; "
            "take one of those, or --last-stage-windows 0"
        )
    assert isinstance(network.backbone, StagedBackbone)
    return network.backbone


def require_stage_maps(network: Network, config: WindowConfig) -> None:
    own = list(staged(network).map_specs())[-2:]
    for pooling in config.pooling:
        if pooling.layer not in own:
            raise InputError(f"the last stage gives {' and '.join(own)}, and no {pooling.layer}")


def _stage_input(network: Network, image: Array, size: Int[Array, "2"]) -> dict[str, Array]:
    """The padding repeats the last valid cells, so that sampling at an edge does not see it."""
    cells = staged(network).stage_input(network.normalised(image[None], size[None]), size[None])[0]
    valid = network.map_spec(STAGE_INPUT).geometry.output_size(size)
    rows, cols = (jnp.minimum(jnp.arange(cells.shape[i]), valid[i] - 1) for i in (0, 1))
    return {_CACHED_MAP: to_half(cells[rows][:, cols])}


@partial(jax.jit, static_argnums=2)
def _sample(cells: Float[Array, "H W C"], windows: Float[Array, "R 4"], grid: int) -> Array:
    return align_regions(cells.astype(jnp.float32), windows, [grid], samples=1)


def _pool_stage(network: Network, config: WindowConfig, rows: Float[Array, "B D"]) -> Array:
    maps = staged(network).last_stage(as_cells(rows, config.stage_grid))
    return to_half(join_maps([pool(maps[p.layer], p.levels) for p in config.pooling], config))


def as_cells(rows: Float[Array, "B D"], grid: int) -> Float[Array, "B g g C"]:
    return rows.reshape(len(rows), grid, grid, -1).astype(jnp.float32)


def in_batches(function: Callable[[np.ndarray], Array], rows: Float[Host, "N I"]) -> np.ndarray:
    size = _CPU_BATCH if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    starts = range(0, max(len(rows), 1), size)
    results = [function(pad_to(rows[start : start + size], (size,))) for start in starts]
    return np.concatenate(jax.device_get(results))[: len(rows)]


class GridExtractor(MapExtractor):
    """A box's row is the last stage's input, sampled on a grid."""

    def __init__(self, network: Network, config: WindowConfig) -> None:
        super().__init__(network, replace(config, pooling=(), normalise=False))
        self.layers, self.spec = (_CACHED_MAP,), staged(network).narrow_specs()[STAGE_INPUT]
        self.width = config.stage_grid**2 * self.spec.channels

    @cached_property
    def _run(self) -> Callable[[np.ndarray, np.ndarray], Arrays]:
        return compiled(_stage_input, self.network)

    def pool(
        self, maps_at: Callable[[int], Arrays], size: Size, boxes: Float[Host, "N 4"]
    ) -> WindowFeatures:
        choices = nearest_scale(boxes, size, self.config)
        rows = np.zeros((len(boxes), self.width), np.float32)
        for choice in np.unique(choices):
            scale, members = self.config.scales[choice], choices == choice
            windows = self._in_cells(boxes[members], size, with_short_side(size, scale))
            cells = jax.device_put(maps_at(scale)[_CACHED_MAP])
            sample = partial(_sample, cells, grid=self.config.stage_grid)
            rows[members] = in_batches(sample, windows)
        return WindowFeatures.of_rows(rows)

    def _in_cells(self, boxes: Float[Host, "N 4"], size: Size, resized: Size) -> Float[Host, "N 4"]:
        """Cell i spans i to i + 1, and pixel j spans j to j + 1."""
        geometry, growth = self.spec.geometry, np.divide(resized, size)[[1, 0, 1, 0]]
        windows = (boxes * growth - 0.5 - geometry.offset) / geometry.stride + 0.5
        # Further out, a sample would be zero.
        limit = geometry.output_size(np.array(resized))[[1, 0, 1, 0]] + 0.5
        return np.clip(windows, -0.5, limit).astype(np.float32)


class StageExtractor(RowExtractor):
    """The pyramids of the maps that the last stage makes of each box's grid."""

    def __init__(self, network: Network, config: WindowConfig) -> None:
        require_stage_maps(network, config)
        super().__init__(network, config)
        self._grids = GridExtractor(network, config)
        self._stage = compiled(_pool_stage, self.network, config)

    def _rows_to_store(
        self, source: ImageSource, size: Size, boxes: Float[Host, "N 4"]
    ) -> Float[Host, "N D"]:
        return in_batches(self._stage, self._grids.of(source, size)(boxes).take())
