"""Layers that multiply in bfloat16 and sum in float32, for processors that do that faster.

XLA uses their instructions only for a plain product into float32 whose left factor is not
transposed, and only under `bfloat16_jit` or `tuned_jit(trains_convolutions=True)`.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp

from spp_jax.ops.cpu.convolution import patches_of
from spp_jax.ops.dispatch import stored
from spp_jax.ops.geometry import SlidingWindow
from spp_jax.shapes import Array, Float

_SAME = SlidingWindow(3, 1, (1, 1))


@cache
def is_faster() -> bool:
    """Whether the work runs on a processor with AVX-512's bfloat16. Only Linux is asked."""
    with suppress(OSError):
        return jax.default_backend() == "cpu" and "avx512_bf16" in Path("/proc/cpuinfo").read_text()
    return False


def _bits(x: Array) -> Array:
    """XLA widens bfloat16 to move it, and may leave it so. It moves integers as they are."""
    return jax.lax.bitcast_convert_type(x.astype(jnp.bfloat16), jnp.uint16)


def _values(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.bfloat16)


def _in_row_order(x: Array) -> Array:
    return stored(x.ravel()).reshape(x.shape)


def _product(left: Array, right: Array) -> Array:
    left, right = (each.astype(jnp.bfloat16) for each in (left, right))
    return jnp.matmul(left, right, preferred_element_type=jnp.float32)


def _patches(maps: Float[Array, "B H W C"]) -> Float[Array, "B*H*W 9*C"]:
    return _values(patches_of(_bits(maps), _SAME, 3 * maps.shape[3]))


def _convolved(patches: Array, kernel: Array, like: Array) -> Array:
    return _product(patches, kernel.reshape(-1, kernel.shape[3])).reshape(*like.shape[:3], -1)


@jax.custom_vjp
def convolve_3x3(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "3 3 C O"]
) -> Float[Array, "B H W O"]:
    """Padded to keep the size."""
    return _convolved(_patches(maps), kernel, maps)


def _backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """Each gradient is one product with the cotangent's patches, so the input's are not kept."""
    (maps, kernel), patches = saved, _patches(cotangent)
    # Transposed in memory, where XLA cannot fold it into the product.
    columns = _values(_in_row_order(_bits(maps).reshape(len(patches), -1).T))
    taps = _in_row_order(_product(columns, patches)).reshape(len(columns), 3, 3, -1)
    return (
        _convolved(patches, kernel[::-1, ::-1].swapaxes(2, 3), maps),
        taps.transpose(1, 2, 0, 3)[::-1, ::-1],
    )


convolve_3x3.defvjp(lambda *arguments: (convolve_3x3(*arguments), arguments), _backward)
