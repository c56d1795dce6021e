"""Maxima over looked-up rows, which can remember the cell that each came from.

Only elementwise maxima are used: `jnp.max` drops NaN on the CPU for large arrays (jax 0.10.2).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.ops.bins import Grid
from spp_jax.ops.dispatch import fenced
from spp_jax.shapes import AnyArray, Array, Float, Int, Shaped

NO_ORIGIN = np.iinfo(np.int32).max
# Each look-up is unrolled, so more of them cost compile time and stop being fused.
MAX_LOOKUPS = 36


class Maxima(NamedTuple):
    """Values `[rows, C]` and, when a derivative needs them, the flat cell index of each.

    An origin of -1 marks a bin with no cell.
    """

    values: Array
    origins: Array | None


def take_rows(table: Shaped[Array, "N C"], index: Int[AnyArray, "M"]) -> Shaped[Array, "M C"]:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def best_of(table: Maxima, lookups: Int[AnyArray, "L *rows"], *, raw: bool = False) -> Maxima:
    """Row m is the maximum of `table[lookup.ravel()[m]]` over the L look-ups.

    Ties go to the first cell. `raw` says that the table is the map itself, so that a row's origin
    is its index. The look-ups are one array, as a kernel would be compiled for each of several.
    """

    def maximum(values: Array, lookups: Array) -> Array:
        return reduce(jnp.maximum, [take_rows(values, index) for index in each(lookups)])

    def each(lookups: Array) -> list[Array]:
        return list(lookups.reshape(len(lookups), -1))

    def first_origin(table: Maxima, lookups: Array, best: Array) -> Array:
        def origin(index: Array) -> Array:
            found = index[:, None] if table.origins is None else take_rows(table.origins, index)
            return jnp.where(take_rows(table.values, index) < best, NO_ORIGIN, found)

        return reduce(jnp.minimum, map(origin, each(lookups)))

    best = fenced(maximum, table.values, lookups)
    traced = raw or table.origins is not None
    return Maxima(best, fenced(first_origin, table, lookups, best) if traced else None)


def crossed(
    down: Int[AnyArray, "A R rows"], across: Int[AnyArray, "B R cols"]
) -> Int[AnyArray, "pairs R rows cols"]:
    """Look-ups for every pair of an offset down a map and an offset across it."""
    sums = down[:, None, :, :, None] + across[None, :, :, None, :]
    return sums.reshape(-1, *sums.shape[2:])


def finer_source(grid: Grid, grids: Iterable[Grid]) -> Grid | None:
    """The smallest other level whose adaptive bins, in small blocks, make up those of `grid`."""
    finer = [g for g in grids if g != grid and g[0] % grid[0] == 0 and g[1] % grid[1] == 0]
    close = [g for g in finer if math.prod(g) <= MAX_LOOKUPS * math.prod(grid)]
    return min(close, key=math.prod, default=None)


def coarsen(fine: Maxima, source: Grid, grid: Grid) -> Maxima:
    """Take a level from a finer one that it divides. Rows are `(item, bin row, bin column)`."""
    blocks = (source[0] // grid[0], source[1] // grid[1])
    index = np.arange(len(fine.values), dtype=np.int32)
    index = index.reshape(-1, grid[0], blocks[0], grid[1], blocks[1])
    return best_of(fine, index.transpose(2, 4, 0, 1, 3).reshape(math.prod(blocks), -1))


def stack_levels(
    read_level: Callable[[Grid], Maxima], grids: Sequence[Grid], *, nested: bool = True
) -> Maxima:
    """All levels as `[items, bins, C]`. If bins are `nested`, coarse levels reuse finer ones."""
    levels: dict[Grid, Maxima] = {}
    for grid in sorted(set(grids), key=math.prod, reverse=True):
        source = finer_source(grid, levels) if nested else None
        levels[grid] = coarsen(levels[source], source, grid) if source else read_level(grid)

    def join(*parts: Array) -> Array:
        shaped = [
            part.reshape(-1, rows * cols, part.shape[-1])
            for part, (rows, cols) in zip(parts, grids, strict=True)
        ]
        return jnp.concatenate(shaped, axis=1)

    return jax.tree.map(join, *[levels[grid] for grid in grids])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def select_maxima(
    find: Callable[[Array, Any, bool], Maxima], features: Float[Array, "... C"], where: Any
) -> Float[Array, "items bins C"]:
    """`find(features, where, with_origins).values`, differentiated as a look-up of the origins."""
    return find(features, where, False).values


@select_maxima.defjvp
def _select_maxima_jvp(
    find: Callable[[Array, Any, bool], Maxima], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    features, where = primals
    values, origins = find(jax.lax.stop_gradient(features), where, True)
    assert origins is not None
    channels = features.shape[-1]
    lanes = np.arange(channels, dtype=np.int32)[None, None]
    # Flat, or the CPU copies the indices and the cotangent into another layout to scatter them.
    index = fenced(jnp.ravel, origins * channels + lanes)

    def look_up(array: Array) -> Array:
        # Transposed, this sums many bins into a cell: too many for half precision.
        flat = array.ravel().astype(jnp.promote_types(array.dtype, jnp.float32))
        found = flat.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return found.reshape(values.shape).astype(array.dtype)

    return _known(find, features, where, values), look_up(tangents[0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(find: Callable[..., Maxima], features: Array, where: Any, values: Array) -> Array:
    """`select_maxima` when its values are at hand. Higher derivatives still pass through."""
    return values


_known.defjvp(lambda find, primals, tangents: _select_maxima_jvp(find, primals[:2], tangents))
