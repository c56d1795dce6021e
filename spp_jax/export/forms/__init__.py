"""Our own operators without their loops: the forms in which they are lowered to ONNX.

Each is plain JAX, and is tested against the operator that it replaces. Every shape is fixed and no
operator is unusual, so that any runtime can take them.
"""

from __future__ import annotations

from collections.abc import Callable
from inspect import unwrap
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from spp_jax.detect.learned.edges import from_neighbours, mix_cells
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

_WINDOWS_PER_CHUNK, _MOST_CHUNKS = 16, 16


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


def _convolve_neighbours(
    x: Float[Array, "R 1 grid C"], kernel: Float[AnyArray, "taps*C O"]
) -> Float[Array, "R 1 grid O"]:
    """Copying the neighbours side by side would take longer than the product."""
    taps, layouts = kernel.reshape(1, -1, x.shape[3], kernel.shape[1]), ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(x, jnp.asarray(taps), (1, 1), "SAME", None, None, layouts)


def _mix_in_chunks(
    cells: Float[Array, "H W C"], down: Float[Array, "R grid H"], across: Float[Array, "R grid W"]
) -> Float[Array, "R grid grid C"]:
    """The rows of a few windows are still in the cache when their columns are mixed."""
    count = min(-(-len(down) // _WINDOWS_PER_CHUNK), _MOST_CHUNKS)
    chunks = zip(jnp.array_split(down, count), jnp.array_split(across, count), strict=True)
    return jnp.concatenate([unwrap(mix_cells)(cells, *chunk) for chunk in chunks])


FORMS: Forms = {
    by_platform: _portable,
    from_neighbours: _convolve_neighbours,
    from_squares: _convolve_squares,
    mix_cells: _mix_in_chunks,
    pool_checked: pool_slices,
    pool_planned: pool_from_runs,
    suppress_greedily: suppress_in_rounds,
}
