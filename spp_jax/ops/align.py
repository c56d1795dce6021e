"""Bilinear pooling of many windows of one feature map (RoIAlign; He et al., 2017)."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from spp_jax.errors import InputError
from spp_jax.ops.bins import Grid, Level, as_grids, num_bins
from spp_jax.ops.checks import as_array, as_features, refuse_rows
from spp_jax.ops.dispatch import fenced
from spp_jax.ops.maxima import take_rows
from spp_jax.shapes import AnyArray, Array, Float, Int

# Rows of taps that one kernel reads. More would only take longer to compile.
_UNROLLED_ROWS = 4


def align_regions(
    cells: Float[AnyArray, "H W C"],
    windows: Float[AnyArray, "R 4"] | ArrayLike,
    levels: Iterable[Level] = (7,),
    samples: int = 2,
) -> Float[Array, "R bins*C"]:
    """Each bin is the mean of bilinear samples, laid out as `pool_regions` lays out its bins.

    Values and gradients are those of torchvision's `roi_align(aligned=True)`: cell i spans i to
    i + 1, a sample over half a cell outside the map is zero, and `windows` get no gradient.
    Concrete windows that are inverted or not finite raise `InputError`. Traced ones give zeros.

    Args:
      cells: One channels-last map. `jax.vmap` handles a batch.
      windows: `(x0, y0, x1, y1)` in cells, as floats.
      levels: Each `n` or `(rows, cols)`.
      samples: Along each side of a bin.

    >>> cells = jnp.arange(16.0).reshape(4, 4, 1)
    >>> align_regions(cells, [[0, 0, 2, 2], [0.5, 1, 1.5, 2]], levels=[1]).tolist()
    [[2.5], [4.5]]
    """
    cells, grids, boxes = as_features(cells), as_grids(levels), as_array(windows)
    boxes = boxes.reshape(0, 4) if boxes.shape == (0,) else boxes
    if cells.ndim != 3:
        raise InputError(f"cells must be one [H, W, C] map; got shape {cells.shape}")
    if boxes.ndim != 2 or boxes.shape[1] != 4:
        raise InputError(f"windows must have shape [R, 4]; got {boxes.shape}")
    if not isinstance(samples, Integral) or samples < 1:
        raise InputError(f"samples must be a positive integer; got {samples!r}")
    if isinstance(boxes, np.ndarray):
        refuse_rows("windows", boxes, ~np.isfinite(boxes).all(axis=1), "is not finite")
        refuse_rows("windows", boxes, (boxes[:, 2:] < boxes[:, :2]).any(axis=1), "is inverted")
    if len(boxes) == 0 or cells.size == 0:
        return jnp.zeros((len(boxes), num_bins(grids) * cells.shape[2]), cells.dtype)
    return _align_regions(cells, boxes, grids, int(samples))


def _taps(
    start: Float[Array, "R"], end: Float[Array, "R"], bins: int, samples: int, length: int
) -> tuple[Int[Array, "taps R bins"], Float[Array, "taps R bins"]]:
    """Along one axis, the cells on both sides of each of a bin's samples, and their weights."""
    steps = np.arange(bins)[None, None] + (np.arange(samples)[:, None, None] + 0.5) / samples
    places = (start - 0.5)[None, :, None] + steps * ((end - start) / bins)[None, :, None]
    counts = (places >= -1) & (places <= length) & (end >= start)[None, :, None]
    places = jnp.clip(jnp.where(counts, places, 0), 0, length - 1)
    before = places.astype(jnp.int32)
    share, weight = places - before, counts / samples
    indices = jnp.concatenate([before, jnp.minimum(before + 1, length - 1)])
    return indices, jnp.concatenate([(1 - share) * weight, share * weight])


def _align_level(
    cells: Float[Array, "H W C"], windows: Float[Array, "R 4"], grid: Grid, samples: int
) -> Float[Array, "R bins*C"]:
    (height, width, channels), (x0, y0, x1, y1) = cells.shape, windows.T
    down = fenced(partial(_taps, bins=grid[0], samples=samples, length=height), y0, y1)
    across = fenced(partial(_taps, bins=grid[1], samples=samples, length=width), x0, x1)
    table = cells.reshape(-1, channels)

    def add_row(total: Array, tap: tuple[Array, Array]) -> tuple[Array, None]:
        for cols, weights in zip(*across, strict=True):
            index = tap[0][:, :, None] * width + cols[:, None]
            weight = (tap[1][:, :, None] * weights[:, None]).astype(total.dtype)
            total += weight.reshape(-1, 1) * take_rows(table, index.ravel())
        return total, None

    zeros = jnp.zeros((len(windows) * grid[0] * grid[1], channels), cells.dtype)
    return lax.scan(add_row, zeros, down, unroll=_UNROLLED_ROWS)[0].reshape(len(windows), -1)


@partial(jax.jit, static_argnums=(2, 3))
def _align_regions(
    cells: Float[Array, "H W C"],
    windows: Float[Array, "R 4"],
    grids: tuple[Grid, ...],
    samples: int,
) -> Float[Array, "R bins*C"]:
    # Many taps are summed, and in the gradient many bins: too many for half precision.
    wide = cells.astype(jnp.promote_types(cells.dtype, jnp.float32))
    windows = lax.stop_gradient(windows).astype(wide.dtype)
    levels = [_align_level(wide, windows, grid, samples) for grid in grids]
    return jnp.concatenate(levels, axis=1).astype(cells.dtype)
