"""Pyramid levels and the cells that their bins cover."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np

from spp_jax.errors import InputError
from spp_jax.shapes import AnyArray, Array, Int

Level: TypeAlias = int | Sequence[int]
Grid: TypeAlias = tuple[int, int]
Edges: TypeAlias = tuple[AnyArray, AnyArray]

PAPER_LEVELS = (6, 3, 2, 1)


def as_grids(levels: Iterable[Level]) -> tuple[Grid, ...]:
    """Spell every level as `(rows, cols)`."""
    if not isinstance(levels, Iterable):
        raise InputError(f"levels must be a sequence such as (6, 3, 2, 1); got {levels!r}")
    grids = tuple(_as_grid(level) for level in levels)
    if not grids:
        raise InputError(f"levels must hold at least one level; got {levels!r}")
    return grids


def _as_grid(level: Level) -> Grid:
    sides = tuple(level) if isinstance(level, Iterable) else (level, level)
    if len(sides) != 2 or not all(isinstance(n, Integral) and int(n) > 0 for n in sides):
        raise InputError(f"a level must be a positive integer or (rows, cols); got {level!r}")
    return int(sides[0]), int(sides[1])


def num_bins(levels: Iterable[Level]) -> int:
    """Count a pyramid's bins.

    >>> num_bins((6, 3, 2, 1)), num_bins([(2, 3), 1])
    (50, 7)
    """
    return sum(rows * cols for rows, cols in as_grids(levels))


def adaptive_edges(length: Int[AnyArray, "B"], count: int) -> Edges:
    """The appendix's rule: bin i covers `[floor(i*a/n), ceil((i+1)*a/n))`. Shapes `[B, count]`."""
    index, length = np.arange(count, dtype=np.int32)[None], length[:, None]
    return index * length // count, ((index + 1) * length + count - 1) // count


def sliding_edges(length: Int[AnyArray, "B"], count: int) -> Edges:
    """Section 2.3's rule: windows of `ceil(a/n)` cells, `floor(a/n)` apart."""
    index, length = np.arange(count, dtype=np.int32)[None], length[:, None]
    starts = index * (length // count)
    return starts, starts + (length + count - 1) // count


def torchvision_edges(length: Int[Array, "B"], count: int) -> Edges:
    """The appendix's rule in float32, whose rounding lengthens a few bins by a cell."""
    import jax.numpy as jnp
    from jax import lax

    # Behind the barrier, XLA cannot turn the division into a product that rounds otherwise.
    step = length[:, None].astype(jnp.float32) / lax.optimization_barrier(
        jnp.full((len(length), 1), count, jnp.float32)
    )
    marks = np.arange(count + 1, dtype=np.float32)[None] * step
    return jnp.floor(marks[:, :-1]).astype(jnp.int32), jnp.ceil(marks[:, 1:]).astype(jnp.int32)


def require_sliding_fit(length: int, count: int) -> None:
    """Refuse a size at which `count` sliding windows do not tile the map."""
    if length < count or length % count > 1:
        raise InputError(
            f"the sliding rule is undefined for {count} bins on {length} cells: its windows "
            "would not cover the map. Use rule='adaptive'"
        )


def longest_bin(max_length: int, count: int) -> int:
    """The most cells in an adaptive bin, over all lengths up to `max_length`."""
    starts, ends = adaptive_edges(np.arange(1, max_length + 1), count)
    return int((ends - starts).max())
