"""The backbones' spatial layers, on batches whose members may be padded at the bottom and right."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spp_jax.ops.cpu import convolution as cpu_convolution
from spp_jax.ops.cpu import pooling as cpu_pooling
from spp_jax.ops.cpu import winograd
from spp_jax.ops.dispatch import by_platform
from spp_jax.ops.geometry import SlidingWindow
from spp_jax.shapes import AnyArray, Array, Float, Int

SAME_3X3 = SlidingWindow(3, padding=(1, 1))
# As in the authors' release; the paper gives none.
LRN_WINDOW = SlidingWindow(3, padding=(1, 1))
LRN_ALPHA = 5e-5
# Patches of up to this many values take about as much memory as a first layer's output.
_SMALL_PATCH = 32


def mask_padding(
    maps: Float[Array, "B H W C"], sizes: Int[AnyArray, "B 2"] | None, fill: float = 0
) -> Float[Array, "B H W C"]:
    """Overwrite what lies beyond each map's valid `(height, width)`. None means no padding.

    Call it before each layer that looks at neighbours, and a padded image gives what it gives
    alone.
    """
    if sizes is None:
        return maps
    rows = jnp.arange(maps.shape[1])[None, :, None] < sizes[:, 0, None, None]
    cols = jnp.arange(maps.shape[2])[None, None, :] < sizes[:, 1, None, None]
    return jnp.where((rows & cols)[..., None], maps, fill)


def portable_convolve(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "k k I O"], window: SlidingWindow
) -> Float[Array, "B h w O"]:
    return lax.conv_general_dilated(
        maps,
        kernel,
        (window.stride, window.stride),
        (window.padding, window.padding),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=maps.shape[-1] // kernel.shape[2],
    )


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "k k C O"], window: SlidingWindow
) -> Float[Array, "B h w O"]:
    portable = partial(portable_convolve, window=window)
    if math.prod(kernel.shape[:3]) > _SMALL_PATCH:
        return portable(maps, kernel)
    cpu = partial(cpu_convolution.convolve_patches, window=window)
    return by_platform(maps, kernel, cpu=cpu, portable=portable)


def _convolve_backward(window: SlidingWindow, saved: Any, cotangent: Array) -> tuple[Array, Array]:
    def portable(maps: Array, kernel: Array, cotangent: Array) -> tuple[Array, Array]:
        return jax.vjp(partial(portable_convolve, window=window), maps, kernel)[1](cotangent)

    def cpu(maps: Array, kernel: Array, cotangent: Array) -> tuple[Array, Array]:
        size = maps.shape[1], maps.shape[2]
        return (
            cpu_convolution.input_gradient(kernel, cotangent, window, size),
            cpu_convolution.kernel_gradient(maps, cotangent, window),
        )

    if window.kernel < window.stride:  # Some phases would have no taps.
        return portable(saved[0], saved[1], cotangent)
    return by_platform(*saved, cotangent, cpu=cpu, portable=portable)


convolve.defvjp(
    lambda maps, kernel, window: (convolve(maps, kernel, window), (maps, kernel)),
    _convolve_backward,
)


@jax.custom_vjp
def convolve_3x3(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "3 3 C O"]
) -> Float[Array, "B H W O"]:
    """`convolve` with `SAME_3X3`, in fewer multiplications where that is faster."""
    portable = partial(portable_convolve, window=SAME_3X3)
    if not winograd.is_faster(maps):
        return portable(maps, kernel)
    return by_platform(maps, kernel, cpu=winograd.convolve, portable=portable)


convolve_3x3.defvjp(
    lambda maps, kernel: (convolve_3x3(maps, kernel), (maps, kernel)),
    partial(_convolve_backward, SAME_3X3),
)


def convolve_depthwise(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "k k C"], window: SlidingWindow
) -> Float[Array, "B h w C"]:
    return by_platform(
        maps,
        kernel,
        cpu=partial(cpu_convolution.depthwise, window=window),
        portable=lambda maps, kernel: portable_convolve(maps, kernel[:, :, None], window),
    )


def portable_expand_and_convolve(
    maps: Float[Array, "B H W I"],
    sizes: Int[Array, "B 2"] | None,
    expansion: Float[Array, "I C"],
    bias: Float[Array, "C"],
    kernel: Float[Array, "k k C"],
    window: SlidingWindow,
) -> Float[Array, "B h w C"]:
    expanded = jnp.clip(maps @ expansion + bias[None, None, None], 0, 6)
    return portable_convolve(mask_padding(expanded, sizes), kernel[:, :, None], window)


def expand_and_convolve(
    maps: Float[Array, "B H W I"],
    sizes: Int[Array, "B 2"] | None,
    expansion: Float[Array, "I C"],
    bias: Float[Array, "C"],
    kernel: Float[Array, "k k C"],
    window: SlidingWindow,
) -> Float[Array, "B h w C"]:
    """A pointwise layer, ReLU6 and a depthwise convolution."""

    def cpu(
        maps: Array, sizes: Array | None, expansion: Array, bias: Array, kernel: Array
    ) -> Array:
        # With the bias as the weight of a channel of ones, the narrow map can take the padding.
        narrow = mask_padding(jnp.concatenate([maps, jnp.ones_like(maps[..., :1])], -1), sizes)
        weights = jnp.concatenate([expansion, bias[None]])
        return cpu_convolution.expanded_depthwise(narrow, weights, kernel, window)

    weights = (array.astype(maps.dtype) for array in (expansion, bias, kernel))
    portable = partial(portable_expand_and_convolve, window=window)
    return by_platform(maps, sizes, *weights, cpu=cpu, portable=portable)


def _reduce_window(maps: Array, initial: float, combine: Any, window: SlidingWindow) -> Array:
    return lax.reduce_window(
        maps,
        initial,
        combine,
        (1, window.kernel, window.kernel, 1),
        (1, window.stride, window.stride, 1),
        ((0, 0), window.padding, window.padding, (0, 0)),
    )


def portable_max_pool(
    maps: Float[Array, "B H W C"], sizes: Int[Array, "B 2"] | None, window: SlidingWindow
) -> Float[Array, "B h w C"]:
    return _reduce_window(mask_padding(maps, sizes, -jnp.inf), -jnp.inf, lax.max, window)


def max_pool(
    maps: Float[Array, "B H W C"], sizes: Int[Array, "B 2"] | None, window: SlidingWindow
) -> Float[Array, "B h w C"]:
    """Sliding max pooling that never sees padding. Cells past the valid output are arbitrary."""
    return by_platform(
        maps,
        sizes,
        cpu=partial(cpu_pooling.max_pool, window=window),
        portable=partial(portable_max_pool, window=window),
    )


def portable_box_sum(maps: Float[Array, "B H W C"]) -> Float[Array, "B H W C"]:
    return _reduce_window(maps, 0.0, lax.add, LRN_WINDOW)


def local_response_norm(maps: Float[Array, "B H W C"]) -> Float[Array, "B H W C"]:
    """`x / (1 + alpha * mean(x**2)) ** 0.75`, the mean being over 3x3 cells of one channel."""
    wide = maps.astype(jnp.float32)
    energy = by_platform(
        wide * wide,
        cpu=partial(cpu_convolution.box_sum, window=LRN_WINDOW),
        portable=portable_box_sum,
    )
    return (wide * _damping(energy)).astype(maps.dtype)


@jax.custom_jvp
def _damping(energy: Array) -> Array:
    # Two square roots are much cheaper than a general power.
    root = jnp.sqrt(1 + LRN_ALPHA / LRN_WINDOW.kernel**2 * energy)
    return 1 / (root * jnp.sqrt(root))


@_damping.defjvp
def _damping_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (energy,), rate = primals, LRN_ALPHA / LRN_WINDOW.kernel**2
    damping = _damping(energy)
    return damping, -0.75 * rate * damping / (1 + rate * energy) * tangents[0]
