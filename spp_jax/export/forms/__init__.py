"""Our own operators without their loops: the forms in which they are lowered to ONNX.

Each is plain JAX, and is tested against the operator that it replaces. Every shape is fixed and no
operator is unusual, so that any runtime can take them.
"""

from __future__ import annotations

from collections.abc import Callable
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
    """A few windows at a time, so that the first product is still in the cache for the second.

    The longer side is mixed first, which leaves least. Runtimes repack a product's right factor,
    so the lines that are left go on the left.
    """
    is_wide, (count, grid, _) = cells.shape[1] > cells.shape[0], down.shape
    first, second = (across, down) if is_wide else (down, across)
    planes = cells.transpose(1, 2, 0) if is_wide else cells.transpose(0, 2, 1)

    def mixed(first: Array, second: Array) -> Float[Array, "r grid*grid*C"]:
        lines = first.reshape(-1, len(planes)) @ planes.reshape(len(planes), -1)
        samples = lines.reshape(len(first), -1, planes.shape[2]) @ second
        samples = samples.reshape(len(first), grid, -1, grid)
        return jnp.moveaxis(samples, 3, 1 if is_wide else 2).reshape(len(first), -1)

    chunks = min(-(-count // _WINDOWS_PER_CHUNK), _MOST_CHUNKS)
    parts = map(mixed, *(jnp.array_split(each, chunks) for each in (first, second.swapaxes(1, 2))))
    return jnp.concatenate([*parts]).reshape(count, grid, grid, -1)


FORMS: Forms = {
    by_platform: _portable,
    from_neighbours: _convolve_neighbours,
    from_squares: _convolve_squares,
    mix_cells: _mix_in_chunks,
    pool_checked: pool_slices,
    pool_planned: pool_from_runs,
    suppress_greedily: suppress_in_rounds,
}
