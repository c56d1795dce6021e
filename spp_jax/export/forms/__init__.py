"""Our own operators without their loops: the forms in which they are lowered to ONNX.

Each is plain JAX, and is tested against the operator that it replaces. Every shape is fixed and no
operator is unusual, so that any runtime can take them.
"""

from __future__ import annotations

from collections.abc import Callable
from inspect import unwrap
from typing import TypeVar

import jax.numpy as jnp

from spp_jax.detect.learned.edges import mix_cells
from spp_jax.detect.learned.head import from_squares
from spp_jax.export.forms.pooling import pool_from_runs, pool_slices
from spp_jax.export.forms.suppression import suppress_in_rounds
from spp_jax.ops.dispatch import Forms, by_platform
from spp_jax.ops.geometry import SlidingWindow
from spp_jax.ops.layers import portable_convolve
from spp_jax.ops.pyramid import pool_checked
from spp_jax.ops.regions import pool_planned
from spp_jax.ops.suppression import suppress_greedily
from spp_jax.shapes import AnyArray, Array, Float

Result = TypeVar("Result")

_WINDOWS_PER_CHUNK, _MOST_CHUNKS = 4, 16


def _portable(
    *operands: object, cpu: Callable[..., Result], portable: Callable[..., Result]
) -> Result:
    return portable(*operands)


def _convolve_squares(
    cells: Float[Array, "B 2*h 2*w C"], kernel: Float[AnyArray, "4*C O"]
) -> Float[Array, "B h w O"]:
    """As a convolution, it needs the map in no other layout."""
    taps = kernel.reshape(2, 2, cells.shape[3], -1)
    return portable_convolve(cells, taps, SlidingWindow(2, 2))  # type: ignore[arg-type]


def _mix_in_chunks(
    cells: Float[Array, "H W C"], down: Float[Array, "R grid H"], across: Float[Array, "R grid W"]
) -> Float[Array, "R grid grid C"]:
    """The rows of a few windows are still in the cache when their columns are mixed."""
    count = min(-(-len(down) // _WINDOWS_PER_CHUNK), _MOST_CHUNKS)
    chunks = zip(jnp.array_split(down, count), jnp.array_split(across, count), strict=True)
    return jnp.concatenate([unwrap(mix_cells)(cells, *chunk) for chunk in chunks])


FORMS: Forms = {
    by_platform: _portable,
    from_squares: _convolve_squares,
    mix_cells: _mix_in_chunks,
    pool_checked: pool_slices,
    pool_planned: pool_from_runs,
    suppress_greedily: suppress_in_rounds,
}
