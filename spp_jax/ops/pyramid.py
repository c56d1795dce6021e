"""Spatial pyramid pooling of whole feature maps (section 2.2)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.errors import InputError, require_choice
from spp_jax.ops import bins
from spp_jax.ops.bins import PAPER_LEVELS, Edges, Grid, Level
from spp_jax.ops.checks import as_array, as_features, is_traced, refuse_rows
from spp_jax.ops.cpu.pooling import has_small_bins, max_pyramid
from spp_jax.ops.dispatch import by_platform, replaceable
from spp_jax.shapes import AnyArray, Array, Float, Int

Reduction = Literal["max", "mean"]
Rule = Literal["adaptive", "sliding"]


def pool(
    features: Float[AnyArray, "*batch H W C"],
    levels: Iterable[Level] = PAPER_LEVELS,
    *,
    reduction: Reduction = "max",
    sizes: Int[AnyArray, "*batch 2"] | Any = None,
    rule: Rule = "adaptive",
) -> Float[Array, "*batch bins*C"]:
    """Pool maps of any size into vectors of one length.

    Of `n` bins over `a` cells, bin `i` covers `[floor(i*a/n), ceil((i+1)*a/n))` (the paper's
    appendix). The dtype is kept and NaN propagates. Where cells tie for a bin's maximum, the
    whole gradient goes to the first in row-major order, as in PyTorch.

    Args:
      features: Channels-last maps, down to 1x1.
      levels: Each `n` or `(rows, cols)`.
      reduction: "max", as in the paper, or "mean".
      sizes: The valid `(height, width)` at the top left of each padded map. The padding may
        hold anything. Traced sizes are clipped to lie between 1 and the padded size.
      rule: "sliding" takes section 2.3's windows of `ceil(a/n)` cells, `floor(a/n)` apart, and
        refuses the sizes at which `n` of them do not tile the map.

    >>> pool(jnp.arange(16.0).reshape(4, 4, 1), levels=(2, 1)).tolist()
    [5.0, 7.0, 13.0, 15.0, 15.0]
    """
    features, grids = as_features(features), bins.as_grids(levels)
    require_choice("reduction", reduction, ("max", "mean"))
    require_choice("rule", rule, ("adaptive", "sliding"))
    *batch, height, width, channels = features.shape
    if sizes is not None:
        sizes = _checked_sizes(sizes, tuple(batch), (height, width))
    if rule == "sliding":
        _require_sliding_fit([(height, width)] if sizes is None else sizes, grids)
    shape = (*batch, bins.num_bins(grids) * channels)
    if features.size == 0:
        return jnp.zeros(shape, features.dtype)
    return pool_checked(features, sizes, grids, reduction, rule)


def adaptive_pool(
    features: Float[AnyArray, "*batch H W C"],
    level: Level,
    *,
    reduction: Reduction = "max",
    sizes: Int[AnyArray, "*batch 2"] | Any = None,
) -> Float[Array, "*batch rows cols C"]:
    """One level of `pool` as a map: adaptive pooling with PyTorch's bins.

    >>> adaptive_pool(jnp.zeros((8, 13, 10, 256)), (3, 2)).shape
    (8, 3, 2, 256)
    """
    (grid,) = bins.as_grids([level])
    pooled = pool(features, [grid], reduction=reduction, sizes=sizes)
    return pooled.reshape(*pooled.shape[:-1], *grid, pooled.shape[-1] // math.prod(grid))


def _checked_sizes(sizes: Any, batch: tuple[int, ...], padded: Grid) -> AnyArray:
    sizes = as_array(sizes)
    if sizes.shape not in ((*batch, 2), (2,)) or not jnp.issubdtype(sizes.dtype, jnp.integer):
        raise InputError(
            f"sizes must be integers of shape {(*batch, 2)}; got {sizes.dtype} {sizes.shape}"
        )
    sizes = sizes.reshape(-1, 2)
    if isinstance(sizes, np.ndarray):
        wrong = ((sizes < 1) | (sizes > padded)).any(axis=1)
        refuse_rows("sizes", sizes, wrong, f"is not between (1, 1) and the map's {padded}")
    return sizes.astype(np.int32)


def _require_sliding_fit(sizes: Any, grids: Iterable[Grid]) -> None:
    if is_traced(sizes):
        raise InputError("rule='sliding' cannot check traced sizes. Use rule='adaptive'")
    for height, width in np.unique(sizes, axis=0).tolist():
        for rows, cols in grids:
            bins.require_sliding_fit(height, rows)
            bins.require_sliding_fit(width, cols)


@replaceable
@partial(jax.jit, static_argnums=(2, 3, 4))
def pool_checked(
    features: Array, sizes: Array | None, grids: tuple[Grid, ...], reduction: Reduction, rule: Rule
) -> Array:
    maps = features.reshape(-1, *features.shape[-3:])
    if sizes is not None:
        sizes = jnp.broadcast_to(jnp.clip(sizes, 1, np.array([maps.shape[1:3]])), (len(maps), 2))
    portable = partial(masked_pyramid, grids=grids, reduction=reduction, rule=rule)
    is_paper_rule = (reduction, rule) == ("max", "adaptive")
    if is_paper_rule and has_small_bins(maps.shape, grids, padded=sizes is not None):
        pooled = by_platform(maps, sizes, cpu=partial(max_pyramid, grids=grids), portable=portable)
    else:
        pooled = portable(maps, sizes)
    return pooled.reshape(*features.shape[:-3], -1)


def masked_pyramid(
    maps: Float[Array, "B H W C"],
    sizes: Int[Array, "B 2"] | None,
    grids: Iterable[Grid],
    reduction: Reduction = "max",
    rule: Rule = "adaptive",
) -> Float[Array, "B bins C"]:
    """The portable path: masked reductions along the width, then the height."""
    valid = np.array([maps.shape[1:3]], np.int32) if sizes is None else sizes
    edges = bins.adaptive_edges if rule == "adaptive" else bins.sliding_edges
    reduce_bins = _max_of_bins if reduction == "max" else _mean_of_bins

    def level(grid: Grid) -> Array:
        columns = reduce_bins(maps.swapaxes(1, 2), edges(valid[:, 1], grid[1]))
        cells = reduce_bins(columns.swapaxes(1, 2), edges(valid[:, 0], grid[0]))
        return cells.reshape(len(maps), -1, maps.shape[-1]).astype(maps.dtype)

    return jnp.concatenate([level(grid) for grid in grids], axis=1)


def _bin_masks(length: int, edges: Edges) -> tuple[Array, Array]:
    """Cell positions, and which lie in each bin, both broadcastable to `[B, n, length, _, C]`."""
    position = jnp.arange(length).reshape(1, 1, length, 1, 1)
    starts, ends = (edge[:, :, None, None, None] for edge in edges)
    return position, (position >= starts) & (position < ends)


def _max_of_bins(cells: Float[Array, "B a k C"], edges: Edges) -> Float[Array, "B n k C"]:
    position, inside = _bin_masks(cells.shape[1], edges)
    first = jnp.argmax(jnp.where(inside, cells[:, None], -jnp.inf), axis=2, keepdims=True)
    # A bin of nothing but -inf ties with the cells before it.
    first = jnp.maximum(first, edges[0][:, :, None, None, None])
    return jnp.where(position == first, cells[:, None], 0).sum(axis=2)


def _mean_of_bins(cells: Float[Array, "B a k C"], edges: Edges) -> Float[Array, "B n k C"]:
    _, inside = _bin_masks(cells.shape[1], edges)
    wide = cells.astype(jnp.promote_types(cells.dtype, jnp.float32))
    counts = (edges[1] - edges[0])[:, :, None, None].astype(wide.dtype)
    return jnp.where(inside, wide[:, None], 0).sum(axis=2) / counts
