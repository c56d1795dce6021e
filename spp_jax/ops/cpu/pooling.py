"""Max pooling as fused look-ups of whole channel rows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import numpy as np

from spp_jax.ops.bins import Edges, Grid, adaptive_edges, longest_bin
from spp_jax.ops.boxes import namespace
from spp_jax.ops.geometry import SlidingWindow
from spp_jax.ops.maxima import (
    MAX_LOOKUPS,
    Maxima,
    best_of,
    crossed,
    finer_source,
    select_maxima,
    stack_levels,
)
from spp_jax.shapes import AnyArray, Array, Float, Int


def _bin_extent(shape: Sequence[int], grid: Grid, padded: bool) -> Grid:
    """The most rows and columns of cells in one bin."""

    def extent(length: int, count: int) -> int:
        starts, ends = adaptive_edges(np.array([length]), count)
        return longest_bin(length, count) if padded else int((ends - starts).max())

    return extent(shape[1], grid[0]), extent(shape[2], grid[1])


def has_small_bins(shape: Sequence[int], grids: Sequence[Grid], padded: bool) -> bool:
    """Whether every level takes few enough look-ups for `max_pyramid`."""
    return math.prod(shape) < 2**31 and all(
        finer_source(grid, grids) or math.prod(_bin_extent(shape, grid, padded)) <= MAX_LOOKUPS
        for grid in grids
    )


def _valid_sizes(maps: Array, sizes: Array | None) -> Int[AnyArray, "B 2"]:
    return np.full((len(maps), 2), maps.shape[1:3], np.int32) if sizes is None else sizes


def _read_bins(maps: Array, rows: Edges, cols: Edges, extent: Grid, with_origins: bool) -> Maxima:
    batch, height, width, channels = maps.shape
    xp = namespace(rows, cols)
    first_row = np.arange(batch, dtype=np.int32)[None, :, None] * height

    def cells(edges: Edges, count: int) -> AnyArray:
        # A bin shorter than the longest repeats its last cell, which leaves its maximum alone.
        steps = np.arange(count, dtype=np.int32)[:, None, None]
        return xp.minimum(edges[0][None] + steps, edges[1][None] - 1)

    lookups = crossed((first_row + cells(rows, extent[0])) * width, cells(cols, extent[1]))
    return best_of(Maxima(maps.reshape(-1, channels), None), lookups, raw=with_origins)


def max_pyramid(
    maps: Float[Array, "B H W C"], sizes: Int[Array, "B 2"] | None, grids: Sequence[Grid]
) -> Float[Array, "B bins C"]:
    def find(maps: Array, sizes: Array | None, with_origins: bool) -> Maxima:
        valid = _valid_sizes(maps, sizes)

        def read_level(grid: Grid) -> Maxima:
            rows, cols = (adaptive_edges(valid[:, axis], grid[axis]) for axis in (0, 1))
            extent = _bin_extent(maps.shape, grid, padded=sizes is not None)
            return _read_bins(maps, rows, cols, extent, with_origins)

        return stack_levels(read_level, grids)

    return select_maxima(find, maps, sizes)


def max_pool(
    maps: Float[Array, "B H W C"], sizes: Int[Array, "B 2"] | None, window: SlidingWindow
) -> Float[Array, "B h w C"]:
    """Sliding max pooling. The gradient of `lax.reduce_window` is several times slower."""
    height, width = (window.output_size(side) for side in maps.shape[1:3])

    def edges(count: int, valid: AnyArray) -> Edges:
        xp = namespace(valid)
        starts = np.arange(count, dtype=np.int32)[None] * window.stride - window.padding[0]
        first = xp.clip(starts, 0, valid[:, None] - 1)
        return first, xp.clip(starts + window.kernel, first + 1, valid[:, None])

    def find(maps: Array, sizes: Array | None, with_origins: bool) -> Maxima:
        valid = _valid_sizes(maps, sizes)
        rows, cols = edges(height, valid[:, 0]), edges(width, valid[:, 1])
        found = _read_bins(maps, rows, cols, (window.kernel, window.kernel), with_origins)
        return jax.tree.map(lambda part: part.reshape(len(maps), height * width, -1), found)

    return select_maxima(find, maps, sizes).reshape(len(maps), height, width, -1)
