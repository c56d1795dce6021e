"""Tables that give the maximum or the sum of any rectangle of cells in four look-ups.

A table is `[row levels * column levels * H * W, C]`: one copy of the map per pair of levels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.ops.bins import Edges, Grid
from spp_jax.ops.maxima import Maxima, best_of, crossed, take_rows
from spp_jax.shapes import AnyArray, Array, Float, Int


class Layout(NamedTuple):
    """The map's `(H, W)` and the number of levels along each."""

    size: Grid
    depth: Grid

    @property
    def rows(self) -> int:
        return self.size[0] * self.size[1] * self.depth[0] * self.depth[1]

    def rows_at(
        self,
        row_level: Int[Array, "R rows"],
        ys: Int[AnyArray, "A R rows"],
        col_level: Int[Array, "R cols"],
        xs: Int[AnyArray, "B R cols"],
    ) -> Int[AnyArray, "pairs R rows cols"]:
        """The table's rows for every pair of a y and an x, each at its bin's level."""
        height, width = self.size
        down = (row_level[None] * self.depth[1] * height + ys) * width
        return crossed(down, col_level[None] * height * width + xs)


def depth_for(longest: int) -> int:
    """Levels needed to cover `longest` cells with two runs of 2**level."""
    return max(1, (longest - 1).bit_length())


def _top_bit(value: AnyArray) -> Array:
    return 31 - lax.clz(jnp.maximum(value, 1))


@jax.custom_batching.custom_vmap
def _largest(values: Array) -> Array:
    return values.max()


# One bound for a whole batch: a loop with a bound for each member would copy the table each turn.
_largest.def_vmap(lambda _size, _is_batched, values: (_largest(values), False))


def _run_level(edges: Edges) -> Array:
    return _top_bit(edges[1] - edges[0] - 1)


def depth_needed(bins: Sequence[tuple[Edges, Edges]]) -> list[Array]:
    """The row levels and the column levels that reading these bins takes."""
    return [
        1 + _largest(jnp.concatenate([_run_level(edges).ravel() for edges in axis]))
        for axis in zip(*bins, strict=True)
    ]


def build_max_table(
    cells: Float[Array, "N C"], layout: Layout, depth: Sequence[Array], with_origins: bool
) -> Maxima:
    """A sparse table: at levels (i, j), the maximum of the 2**i by 2**j cells from each cell.

    Only the first `depth` levels are filled, so small windows on a large map cost little.
    """
    count, (_, width), (_, col_depth) = len(cells), layout.size, layout.depth
    origins = lax.broadcasted_iota(jnp.int32, cells.shape, 0) if with_origins else None
    table = jax.tree.map(
        lambda part: jnp.pad(part, ((0, layout.rows - count), (0, 0))),
        Maxima(cells, origins),
    )

    def fill(step: Array, table: Maxima) -> Maxima:
        row_level, col_level = step // depth[1], step % depth[1]
        slot = row_level * col_depth + col_level
        parent = jnp.where(col_level > 0, slot - 1, slot - col_depth)
        shift = jnp.where(col_level > 0, (1 << col_level) // 2, (1 << row_level) // 2 * width)
        # Runs that pass the map's edge wrap into other rows of the table. None is ever read.
        firsts = parent * count + shift * np.arange(2, dtype=np.int32)[:, None]
        doubled = best_of(table, firsts + np.arange(count, dtype=np.int32)[None])
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, slot * count, 0),
            table,
            doubled,
        )

    return lax.fori_loop(np.int32(1), depth[0] * depth[1], fill, table)


def read_maxima(table: Maxima, layout: Layout, rows: Edges, cols: Edges) -> Maxima:
    """The maximum of each bin, from the four overlapping runs at its corners."""

    def runs(edges: Edges) -> tuple[Array, Array]:
        level = _run_level(edges)
        return level, jnp.stack([edges[0], edges[1] - (1 << level)])

    return best_of(table, layout.rows_at(*runs(rows), *runs(cols)))


def build_sum_table(cells: Float[Array, "N C"], layout: Layout) -> Float[Array, "rows C"]:
    """A disjoint sparse table: at level k, sums that run outwards from odd multiples of 2**k.

    A summed-area table would be smaller, but its differences lose precision far from the
    origin, and one NaN would spoil windows that do not hold it.
    """

    def outward_sums(array: Array, depth: int) -> Array:
        length, rest = len(array), array.shape[1:]
        padded = jnp.pad(array, [(0, 2**depth - length)] + [(0, 0)] * len(rest))

        def level(k: int) -> Array:
            halves = padded.reshape(-1, 2, 2**k, *rest)
            sums = lax.cumsum(halves[:, 0], 1, reverse=True), lax.cumsum(halves[:, 1], 1)
            return jnp.stack(sums, axis=1).reshape(padded.shape)[:length]

        return jnp.stack([level(k) for k in range(depth)])

    wide = cells.astype(jnp.promote_types(cells.dtype, jnp.float32)).reshape(*layout.size, -1)
    across = outward_sums(wide.swapaxes(0, 1), layout.depth[1])
    both = outward_sums(across.transpose(2, 0, 1, 3), layout.depth[0])
    return both.swapaxes(1, 2).reshape(layout.rows, -1)


def read_means(
    table: Float[Array, "rows C"], layout: Layout, rows: Edges, cols: Edges
) -> Float[Array, "R bins C"]:
    """The mean of each bin, from the four disjoint rectangles that make it up."""

    def parts(edges: Edges) -> list[tuple[Array, AnyArray, AnyArray]]:
        first, last = edges[0], edges[1] - 1
        level = _top_bit(first ^ last)
        return [(level, first, jnp.ones_like(first, bool)), (level, last, last > first)]

    total = sum(
        jnp.where(
            (has_y[:, :, None] & has_x[:, None, :]).reshape(-1, 1),
            take_rows(table, layout.rows_at(row_level, y[None], col_level, x[None]).ravel()),
            0,
        )
        for row_level, y, has_y in parts(rows)
        for col_level, x, has_x in parts(cols)
    )
    area = (rows[1] - rows[0])[:, :, None] * (cols[1] - cols[0])[:, None, :]
    means = jnp.divide(total, area.reshape(-1, 1).astype(table.dtype))
    return means.reshape(len(area), -1, table.shape[1])
