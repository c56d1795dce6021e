"""Bicubic resizing to sizes that may be traced, as two products."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from spp_jax.ops.boxes import namespace
from spp_jax.shapes import AnyArray, Array, Float, Int

# Keys' parameter as PyTorch and OpenCV set it. `jax.image.resize` takes -0.5.
_A = -0.75
_REACH = 2


def _weights(source: int, length: int, valid: Int[AnyArray, "B"]) -> Float[AnyArray, "B length n"]:
    """What each of `valid` outputs takes from each of `source` inputs. Edges are repeated."""
    xp = namespace(valid)
    step = source / xp.maximum(valid, 1).astype(np.float32)
    centres = (np.arange(length, dtype=np.float32)[None] + 0.5) * step[:, None] - 0.5
    taps = np.arange(-_REACH, source + _REACH)
    d = xp.abs(centres[:, :, None] - taps.astype(np.float32)[None, None])
    near, far = ((_A + 2) * d - (_A + 3)) * d * d + 1, _A * (((d - 5) * d + 8) * d - 4)
    weights = xp.where(d <= 1, near, xp.where(d < _REACH, far, 0))
    return weights @ np.eye(source, dtype=np.float32)[np.clip(taps, 0, source - 1)]


def resize_bicubic(
    cells: Float[Array, "H W C"], shape: tuple[int, int], sizes: Int[AnyArray, "B 2"] | None = None
) -> Float[Array, "B h w C"]:
    """One map at each of `sizes`, padded to `shape`; with no `sizes`, a batch of one at `shape`.

    The values are those of PyTorch's `interpolate(mode="bicubic", align_corners=False)`.

    >>> resize_bicubic(jnp.ones((4, 4, 1)), (2, 3), np.array([[1, 2]]))[0, 0, :2, 0].tolist()
    [1.0, 1.0]
    """
    sizes = np.array([shape]) if sizes is None else sizes
    rows, cols = (_weights(cells.shape[axis], shape[axis], sizes[:, axis]) for axis in (0, 1))
    return jnp.einsum("bxj,byjc->byxc", cols, jnp.einsum("byi,ijc->byjc", rows, cells))
