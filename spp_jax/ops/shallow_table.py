"""A table of maxima for a few windows: cheaper to build than a sparse table, and dearer to read."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spp_jax.ops.bins import Edges, Grid
from spp_jax.ops.maxima import MAX_LOOKUPS, Maxima, best_of
from spp_jax.ops.range_tables import Layout
from spp_jax.shapes import Array, Float, Int

# Passes over a row of a sparse table to build it, and look-ups in it for a bin.
_SPARSE_PASSES, _SPARSE_LOOKUPS = 5, 4


class ShallowTable(NamedTuple):
    """Two levels along each axis of a map of `size`: single cells, and runs of `runs` cells.

    With runs of n, n look-ups along an axis cover any length up to n squared.
    """

    size: Grid
    runs: Grid

    @classmethod
    def covering(cls, size: Grid, longest: Grid) -> ShallowTable:
        return cls(size, (math.isqrt(longest[0] - 1) + 1, math.isqrt(longest[1] - 1) + 1))

    @property
    def layout(self) -> Layout:
        return Layout(self.size, (2, 2))

    def is_cheaper(self, sparse: Layout, bin_count: int) -> bool:
        """Whether it takes fewer passes over rows to answer `bin_count` bins."""
        lookups = math.prod(self.runs)
        building = math.prod(self.size) * (2 * self.runs[1] + 4 * self.runs[0])
        other = _SPARSE_PASSES * sparse.rows + _SPARSE_LOOKUPS * bin_count
        return lookups <= MAX_LOOKUPS and building + lookups * bin_count < other

    def build(self, cells: Float[Array, "N C"]) -> Maxima:
        table = Maxima(cells, None)
        for run, step in ((self.runs[1], 1), (self.runs[0], self.size[1])):
            count = len(table.values)
            level, first = np.divmod(np.arange(2 * count, dtype=np.int32), count)
            steps = step * np.arange(run, dtype=np.int32)[:, None]
            # Runs that pass the map's edge are never read.
            table = best_of(table, np.minimum(first + level * steps, count - 1))
        return table

    def read(self, table: Maxima, rows: Edges, cols: Edges) -> Maxima:
        """The maximum of each bin: from runs where it is as long as one, or else from cells."""
        starts = *_starts(rows, self.runs[0]), *_starts(cols, self.runs[1])
        return best_of(table, self.layout.rows_at(*starts))


def _starts(edges: Edges, run: int) -> tuple[Int[Array, "R n"], Int[Array, "run R n"]]:
    level = jnp.asarray(edges[1] - edges[0] >= run, jnp.int32)
    step, turns = 1 + level * (run - 1), np.arange(run, dtype=np.int32)[:, None, None]
    return level, jnp.minimum(edges[0][None] + turns * step[None], (edges[1] - step)[None])
