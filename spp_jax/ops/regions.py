"""Pyramid pooling of many windows of one feature map (section 4.1)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.errors import InputError, require_choice
from spp_jax.ops import bins, range_tables
from spp_jax.ops.bins import PAPER_LEVELS, Edges, Grid, Level
from spp_jax.ops.checks import as_array, as_features, refuse_rows
from spp_jax.ops.dispatch import fenced, replaceable
from spp_jax.ops.geometry import Convention
from spp_jax.ops.maxima import Maxima, finer_source, select_maxima, stack_levels, take_rows
from spp_jax.ops.range_tables import Layout, depth_for
from spp_jax.ops.shallow_table import ShallowTable
from spp_jax.shapes import AnyArray, Array, Bool, Float, Int

# Working memory, in values: channels are split to bound the table, windows to bound the rest.
TABLE_VALUES = 2**26
CHUNK_VALUES = 2**20
# A table this small stays in the cache, and its memory is reused between calls, not paged in again.
# It is preferred as long as its rows stay wide enough for vector instructions.
_SMALL_TABLE_VALUES, _NARROWEST_BLOCK = 2**22, 64
# Further out than any map, and small enough that bin edges cannot overflow.
FAR = 2**20


def pool_regions(
    features: Float[AnyArray, "H W C"],
    windows: Int[AnyArray, "R 4"] | Any,
    levels: Iterable[Level] = PAPER_LEVELS,
    *,
    reduction: Literal["max", "mean"] = "max",
    convention: Convention = "paper",
) -> Float[Array, "R bins*C"]:
    """Pool each window as `pool(features[y0:y1, x0:x1])` would, at a cost independent of its area.

    Concrete windows that are empty, inverted, fractional, non-finite or outside the map raise
    `InputError`. Traced ones are floored and clipped to the map, and give zeros (and no
    gradient) if they are non-finite or no cell is left, so `(0, 0, 0, 0)` pads a batch.

    Args:
      features: One channels-last map. `jax.vmap` handles a batch.
      windows: `(x0, y0, x1, y1)` in cells, end exclusive.
      levels: Each `n` or `(rows, cols)`.
      reduction: "max" or "mean".
      convention: "torchvision" gives the numbers of its `roi_pool`: bin edges are computed in
        float32, a window may overhang the map, and a bin wholly outside gives zero.

    >>> features = jnp.arange(16.0).reshape(4, 4, 1)
    >>> pool_regions(features, [[0, 0, 2, 2], [1, 2, 4, 3]], levels=[1]).tolist()
    [[5.0], [11.0]]
    """
    features, grids = as_features(features), bins.as_grids(levels)
    require_choice("reduction", reduction, ("max", "mean"))
    require_choice("convention", convention, ("paper", "torchvision"))
    if features.ndim != 3 or features.size >= 2**31:
        raise InputError(
            f"features must be one [H, W, C] map of under 2**31 values; got shape {features.shape}"
        )
    windows = _checked_windows(windows, features.shape, may_overhang=convention != "paper")
    if len(windows) == 0 or features.size == 0:
        return jnp.zeros((len(windows), bins.num_bins(grids) * features.shape[2]), features.dtype)
    plan = Plan((features.shape[0], features.shape[1]), grids, convention)
    return pool_planned(features, windows, plan, reduction)


def _checked_windows(windows: Any, shape: tuple[int, ...], may_overhang: bool) -> AnyArray:
    windows = as_array(windows)
    if windows.shape == (0,):
        windows = windows.reshape(0, 4)
    if windows.ndim != 2 or windows.shape[1] != 4:
        raise InputError(f"windows must have shape [R, 4]; got {windows.shape}")
    if isinstance(windows, np.ndarray):
        refuse = partial(refuse_rows, "windows", windows)
        refuse(~np.isfinite(windows).all(axis=1), "is not finite")
        refuse((windows % 1 != 0).any(axis=1), "is not in whole cells; see project_boxes")
        refuse((windows[:, 2:] <= windows[:, :2]).any(axis=1), "is empty or inverted")
        outside = (windows[:, :2] < 0) | (windows[:, 2:] > (shape[1], shape[0]))
        refuse(
            outside.any(axis=1) & (not may_overhang),
            f"reaches outside a map {shape[1]} wide and {shape[0]} high",
        )
    return windows


@dataclass(frozen=True)
class Plan:
    """Where the bins of a window lie on a map of `size`."""

    size: Grid
    grids: tuple[Grid, ...]
    convention: Convention

    def _axis(self, start: Array, end: Array, count: int, limit: int) -> tuple[Edges, Array]:
        if self.convention == "paper":
            start, end = jnp.clip(start, 0, limit), jnp.clip(end, 0, limit)
            # Looked up, as XLA compiles a kernel for each integer division.
            by_length = bins.adaptive_edges(np.arange(limit + 1, dtype=np.int32), count)
            length = jnp.maximum(end - start, 0)
            offsets: Iterable[AnyArray] = [take_rows(jnp.asarray(x), length) for x in by_length]
        else:
            offsets = bins.torchvision_edges(jnp.maximum(end - start, 0), count)
        lows, highs = (jnp.clip(start[:, None] + edge, 0, limit) for edge in offsets)
        readable = jnp.minimum(lows, limit - 1)
        return (readable, jnp.maximum(highs, readable + 1)), highs > lows

    def edges(self, windows: Int[Array, "R 4"], grid: Grid) -> tuple[Edges, Edges]:
        """Row and column edges of bins that are inside the map and not empty."""
        x0, y0, x1, y1 = windows.T
        rows, _ = self._axis(y0, y1, grid[0], self.size[0])
        cols, _ = self._axis(x0, x1, grid[1], self.size[1])
        return rows, cols

    def occupied(self, windows: Int[Array, "R 4"]) -> Bool[Array, "R #bins 1"]:
        """Which bins truly hold a cell."""
        x0, y0, x1, y1 = windows.T
        if self.convention == "paper":  # All of a window's bins do, or none.
            x0, y0, x1, y1 = jnp.clip(windows, 0, np.array([2 * self.size[::-1]], np.int32)).T
            return ((x1 > x0) & (y1 > y0))[:, None, None]
        levels = [
            self._axis(y0, y1, rows, self.size[0])[1][:, :, None]
            & self._axis(x0, x1, cols, self.size[1])[1][:, None, :]
            for rows, cols in self.grids
        ]
        return jnp.concatenate([level.reshape(len(windows), -1, 1) for level in levels], axis=1)

    def full_layout(self) -> Layout:
        return Layout(self.size, (depth_for(self.size[0]), depth_for(self.size[1])))


@replaceable
@partial(jax.jit, static_argnums=(2, 3))
def pool_planned(features: Array, windows: Array, plan: Plan, reduction: str) -> Array:
    windows = lax.stop_gradient(windows).astype(jnp.float32)
    windows = jnp.where(jnp.isfinite(windows).all(axis=1, keepdims=True), windows, 0)
    windows = jnp.floor(jnp.clip(windows, -FAR, FAR)).astype(jnp.int32)
    if reduction == "max":
        pooled = select_maxima(partial(_find_maxima, plan), features, windows)
    else:
        pooled = _find_means(plan, features, windows)
    # Fused with the last pass, flattening would cost a division for each value.
    return fenced(lambda rows: rows.reshape(len(windows), -1), pooled)


def _find_maxima(plan: Plan, features: Array, windows: Array, with_origins: bool) -> Maxima:
    layout, build, read = _max_table(plan, windows, with_origins)

    def read_chunk(table: Maxima, chunk: Array) -> Maxima:
        values, origins = stack_levels(
            lambda grid: read(table, *plan.edges(chunk, grid)),
            plan.grids,
            nested=plan.convention == "paper",
        )
        occupied = plan.occupied(chunk)
        if origins is not None:
            origins = jnp.where(occupied, origins, -1)
        return Maxima(jnp.where(occupied, values, 0), origins)

    return _in_blocks(build, read_chunk, features, windows, layout, bins.num_bins(plan.grids))


def _max_table(
    plan: Plan, windows: Int[Array, "R 4"], with_origins: bool
) -> tuple[Layout, Callable[[Array], Maxima], Callable[[Maxima, Edges, Edges], Maxima]]:
    """The cheaper table for these windows: its layout, and how to build it and to read it."""
    nested, layout = plan.convention == "paper", plan.full_layout()
    # Only the levels that are read from the table decide how deep it must be.
    read = [grid for grid in plan.grids if not (nested and finer_source(grid, plan.grids))]
    if nested:
        rows, cols = (
            max(bins.longest_bin(plan.size[axis], grid[axis]) for grid in read) for axis in (0, 1)
        )
        layout = Layout(plan.size, (depth_for(rows), depth_for(cols)))
        shallow = ShallowTable.covering(plan.size, (rows, cols))
        if not with_origins and shallow.is_cheaper(layout, len(windows) * bins.num_bins(read)):
            return shallow.layout, shallow.build, shallow.read
    depth = range_tables.depth_needed([plan.edges(windows, grid) for grid in read])
    build = partial(
        range_tables.build_max_table, layout=layout, depth=depth, with_origins=with_origins
    )
    return layout, build, lambda table, *edges: range_tables.read_maxima(table, layout, *edges)


def _find_means(plan: Plan, features: Array, windows: Array) -> Array:
    layout = plan.full_layout()

    def read_chunk(table: Array, chunk: Array) -> Array:
        levels = [range_tables.read_means(table, layout, *plan.edges(chunk, g)) for g in plan.grids]
        means = jnp.where(plan.occupied(chunk), jnp.concatenate(levels, axis=1), 0)
        return means.astype(features.dtype)

    build = partial(range_tables.build_sum_table, layout=layout)
    return _in_blocks(build, read_chunk, features, windows, layout, bins.num_bins(plan.grids))


def _in_blocks(
    build: Callable[[Array], Any],
    read: Callable[[Any, Array], Any],
    features: Float[Array, "H W C"],
    windows: Int[Array, "R 4"],
    layout: Layout,
    bin_count: int,
) -> Any:
    """Fill `[R, bins, C]` in place: a table per block of channels, read a chunk at a time."""
    count, channels = len(windows), features.shape[2]
    cells = features.reshape(-1, channels)
    preferred = max(_SMALL_TABLE_VALUES // layout.rows, _NARROWEST_BLOCK)
    blocks, block = _split(channels, min(preferred, TABLE_VALUES // layout.rows))
    chunks, chunk = _split(count, CHUNK_VALUES // (bin_count * block))

    # Slices and updates clamp their start, so the last block and chunk overlap the ones before.
    def fill_block(b: Array, output: Any) -> Any:
        table = build(lax.dynamic_slice_in_dim(cells, b * block, block, axis=1))

        def fill_chunk(c: Array, output: Any) -> Any:
            piece = read(table, lax.dynamic_slice_in_dim(windows, c * chunk, chunk))
            place = partial(lax.dynamic_update_slice, start_indices=(c * chunk, 0, b * block))
            return jax.tree.map(place, output, piece)

        return lax.fori_loop(0, chunks, fill_chunk, output)

    piece = jax.eval_shape(lambda: read(build(cells[:, :block]), windows[:chunk]))
    output = jax.tree.map(lambda part: jnp.zeros((count, bin_count, channels), part.dtype), piece)
    return lax.fori_loop(0, blocks, fill_block, output)


def _split(total: int, largest: int) -> tuple[int, int]:
    """The number and the size of the fewest equal parts, of at most `largest`, covering `total`."""
    parts = -(-total // max(largest, 1))
    return parts, -(-total // parts)
