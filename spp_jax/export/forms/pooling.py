"""Pyramid pooling of whole maps and of windows, in a fixed number of steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.export.lowering.tensors import unsupported
from spp_jax.ops import bins
from spp_jax.ops.bins import Grid
from spp_jax.ops.maxima import finer_source, take_rows
from spp_jax.ops.pyramid import Reduction, Rule, masked_pyramid
from spp_jax.ops.regions import Plan
from spp_jax.shapes import Array, Float, Host, Int

# The lengths of the runs of cells whose maxima a table holds, along one axis.
Runs: TypeAlias = tuple[int, ...]

# Making a row of the table takes about as long as so many look-ups.
_LOOKUPS_PER_ROW = 3
# Rows that are looked up together are still in the cache when their maxima are taken.
_CHUNK_VALUES, _MOST_CHUNKS = 2**19, 24


def _in_levels(
    read: Callable[[Grid], Float[Array, "B rows cols C"]], grids: Sequence[Grid], nested: bool
) -> Float[Array, "B bins*C"]:
    """If bins are `nested`, a level's maxima come from a finer level that it divides."""
    levels: dict[Grid, Array] = {}
    for grid in sorted(set(grids), key=math.prod, reverse=True):
        if nested and (source := finer_source(grid, levels)):
            fine = levels[source]
            blocks = fine.reshape(
                len(fine), grid[0], source[0] // grid[0], grid[1], -1, fine.shape[3]
            )
            levels[grid] = blocks.max(axis=2).max(axis=3)
        else:
            levels[grid] = read(grid)
    return jnp.concatenate([levels[grid].reshape(len(levels[grid]), -1) for grid in grids], axis=1)


def pool_slices(
    features: Float[Array, "*batch H W C"],
    sizes: Int[Array, "B 2"] | None,
    grids: tuple[Grid, ...],
    reduction: Reduction,
    rule: Rule,
) -> Float[Array, "*batch bins*C"]:
    """Without padding, every bin's place is known."""
    maps = features.reshape(-1, *features.shape[-3:])
    edges = bins.adaptive_edges if rule == "adaptive" else bins.sliding_edges
    combine = jnp.max if reduction == "max" else jnp.mean

    def along(cells: Array, axis: int, count: int) -> Array:
        starts, ends = (each[0].tolist() for each in edges(np.array([cells.shape[axis]]), count))
        parts = (
            lax.slice_in_dim(cells, a, b, axis=axis) for a, b in zip(starts, ends, strict=True)
        )
        return jnp.concatenate([combine(part, axis, keepdims=True) for part in parts], axis)

    if sizes is not None:
        valid = jnp.broadcast_to(jnp.clip(sizes, 1, np.array([maps.shape[1:3]])), (len(maps), 2))
        pooled = masked_pyramid(maps, valid, grids, reduction, rule)
    else:
        is_nested = (reduction, rule) == ("max", "adaptive")
        pooled = _in_levels(lambda g: along(along(maps, 1, g[0]), 2, g[1]), grids, is_nested)
    return pooled.reshape(*features.shape[:-3], -1)


def _offsets(limit: int, count: int, runs: Runs) -> tuple[Int[Host, "L n"], Int[Host, "L n k"]]:
    """For windows of each length from 1: which run each bin reads, and where the runs start."""
    starts, ends = bins.adaptive_edges(np.arange(1, limit + 1), count)
    which = np.searchsorted(runs, ends - starts, "right") - 1
    run = np.array(runs)[which]
    turns = np.arange(-int(((starts - ends) // run).min()))
    return which, np.minimum(starts[..., None] + turns * run[..., None], (ends - run)[..., None])


def _cheapest_runs(size: Grid, grids: Sequence[Grid], windows: int) -> tuple[Runs, ...]:
    """More runs make a larger table, in which a bin takes fewer look-ups."""

    def choices(axis: int) -> set[Runs]:
        longest, found = max(bins.longest_bin(size[axis], grid[axis]) for grid in grids), set()
        for step, lookups in product(range(2, 8), repeat=2):
            runs = [1]
            while runs[-1] * lookups < longest:
                runs.append((step - 1) * runs[-1] + 1)
            found.add(tuple(runs))
        return found

    def cost(runs: tuple[Runs, ...]) -> float:
        table = math.prod(size) * math.prod(map(len, runs))
        each = (
            math.prod(_offsets(*axis)[1][0].size for axis in zip(size, grid, runs, strict=True))
            for grid in grids
        )
        return _LOOKUPS_PER_ROW * table + windows * sum(each)

    return min(product(sorted(choices(0)), sorted(choices(1))), key=cost)


def _table(cells: Float[Array, "H W C"], runs: Sequence[Runs]) -> Float[Array, "rows C"]:
    """For each pair of runs, the maximum of that block from each cell; then a row of zeros."""

    def lengthened(maps: Array, axis: int) -> list[Array]:
        found = [maps]
        for extra in np.diff(runs[axis - 1]).tolist():
            window = [1 + extra * (each == axis) for each in range(4)]
            padding = [(0, side - 1) for side in window]
            found.append(lax.reduce_window(found[-1], -jnp.inf, lax.max, window, 4 * [1], padding))
        return found

    blocks = [block for tall in lengthened(cells[None], 1) for block in lengthened(tall, 2)]
    zeros = jnp.zeros(cells.shape[2], cells.dtype)
    return jnp.concatenate([*map(jnp.ravel, blocks), zeros]).reshape(-1, cells.shape[2])


def pool_from_runs(
    features: Float[Array, "H W C"], windows: Int[Array, "R 4"], plan: Plan, reduction: str
) -> Float[Array, "R bins*C"]:
    """Each bin's maximum, from a few overlapping blocks of a table. Windows are whole numbers."""
    if (reduction, plan.convention) != ("max", "paper"):
        raise unsupported("region pooling other than the paper's")
    (height, width), channels = plan.size, features.shape[2]
    read = [grid for grid in plan.grids if not finer_source(grid, plan.grids)]
    runs = _cheapest_runs(plan.size, read, len(windows))
    table = _table(features, runs)
    corners = jnp.clip(windows.astype(jnp.int32), 0, np.array([[width, height] * 2], np.int32))
    lengths = jnp.maximum(corners[:, 2:] - corners[:, :2], 0)

    def along(axis: int, count: int, per_run: int, per_cell: int) -> Int[Array, "R count k"]:
        which, offsets = _offsets(plan.size[axis], count, runs[axis])
        rows = which[..., None] * per_run + offsets * per_cell
        # A window of no length is sent past the table's end, where the zeros are.
        rows = np.concatenate([np.full_like(rows[:1], len(table)), rows]).astype(np.int32)
        own = take_rows(jnp.asarray(rows.reshape(len(rows), -1)), lengths[:, 1 - axis])
        return (own + corners[:, 1 - axis, None] * per_cell).reshape(len(own), count, -1)

    def best_of(rows: Int[Array, "bins lookups"]) -> Float[Array, "bins C"]:
        return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False).max(axis=1)

    def level(grid: Grid) -> Float[Array, "R rows cols C"]:
        down = along(0, grid[0], len(runs[1]) * height * width, width)
        across = along(1, grid[1], height * width, 1)
        rows = down[:, :, None, :, None] + across[:, None, :, None, :]
        rows = jnp.minimum(rows.reshape(len(windows) * math.prod(grid), -1), len(table) - 1)
        chunks = min(-(-rows.size * channels // _CHUNK_VALUES), _MOST_CHUNKS, len(rows))
        best = [best_of(part) for part in jnp.array_split(rows, chunks)]
        return jnp.concatenate(best).reshape(len(windows), *grid, channels)

    return _in_levels(level, plan.grids, nested=True)
