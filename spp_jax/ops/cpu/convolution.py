"""Convolutions that XLA's CPU backend runs slowly, rewritten as products and shifted sums."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.ops.dispatch import fenced, stored
from spp_jax.ops.geometry import SlidingWindow
from spp_jax.shapes import Array, Float, Shaped

VECTOR_LANES = 8


def _padded(maps: Array, window: SlidingWindow) -> Array:
    """The padding shares one pass with the elementwise work before it."""
    return stored(jnp.pad(maps, ((0, 0), window.padding, window.padding, (0, 0))))


def _shifted(padded: Array, window: SlidingWindow) -> list[Array]:
    """What each tap of the window sees, row by row."""
    rows, cols = (side - window.kernel + 1 for side in padded.shape[1:3])
    return [
        lax.slice(
            padded,
            (0, i, j, 0),
            (len(padded), i + rows, j + cols, padded.shape[3]),
            (1, window.stride, window.stride, 1),
        )
        for i, j in np.ndindex(window.kernel, window.kernel)
    ]


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def depthwise(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "k k C"], window: SlidingWindow
) -> Float[Array, "B h w C"]:
    """A grouped convolution takes 20 to 45 times as long."""
    taps = kernel.reshape(-1, 1, 1, 1, kernel.shape[-1]).astype(jnp.float32)
    shifted = _shifted(_padded(maps, window), window)
    return jnp.asarray(sum(x * taps[i] for i, x in enumerate(shifted)), maps.dtype)


def _depthwise_backward(
    window: SlidingWindow, saved: tuple[Array, Array], cotangent: Array
) -> tuple[Array, Array]:
    """The input's gradient is a depthwise convolution too. Autodiff would pad once for each tap."""
    (maps, kernel), before = saved, window.kernel - 1 - window.padding[0]
    spans = ((cells - 1) * window.stride + 1 for cells in cotangent.shape[1:3])
    margins = [
        (before, side + window.padding[0] - span, window.stride - 1)
        for side, span in zip(maps.shape[1:3], spans, strict=True)
    ]
    spread = lax.pad(cotangent, jnp.zeros((), cotangent.dtype), [(0, 0, 0), *margins, (0, 0, 0)])
    taps = [(x * cotangent).sum(axis=(0, 1, 2)) for x in _shifted(_padded(maps, window), window)]
    return (
        depthwise(spread, kernel[::-1, ::-1], SlidingWindow(window.kernel)),
        jnp.stack(taps).reshape(kernel.shape).astype(kernel.dtype),
    )


depthwise.defvjp(
    lambda maps, kernel, window: (depthwise(maps, kernel, window), (maps, kernel)),
    _depthwise_backward,
)


@partial(jax.custom_vjp, nondiff_argnums=(3,))
def expanded_depthwise(
    maps: Float[Array, "B H W I"],
    expansion: Float[Array, "I C"],
    kernel: Float[Array, "k k C"],
    window: SlidingWindow,
) -> Float[Array, "B h w C"]:
    """`depthwise(relu6(maps @ expansion))`, with one copy of the wide map in place of two.

    A program whose scratch memory passes 32 MiB gets fresh pages from glibc at every call.
    """
    taps = kernel.reshape(-1, 1, 1, 1, kernel.shape[-1]).astype(jnp.float32)
    wide = jnp.pad(maps, ((0, 0), window.padding, window.padding, (0, 0))) @ expansion
    products = (jnp.clip(x, 0, 6) * taps[i] for i, x in enumerate(_shifted(wide, window)))
    return jnp.asarray(sum(products), maps.dtype)


def _expanded_depthwise_backward(
    window: SlidingWindow, saved: tuple[Array, Array, Array], cotangent: Array
) -> tuple[Array, Array, Array]:
    def in_steps(maps: Array, expansion: Array, kernel: Array) -> Array:
        return depthwise(jnp.clip(maps @ expansion, 0, 6), kernel, window)

    return jax.vjp(in_steps, *saved)[1](cotangent)


expanded_depthwise.defvjp(
    lambda *arguments: (expanded_depthwise(*arguments), arguments[:3]),
    _expanded_depthwise_backward,
)


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def box_sum(maps: Float[Array, "B H W C"], window: SlidingWindow) -> Float[Array, "B H W C"]:
    """The sum over a centred window of stride 1, which is its own transpose."""
    return jnp.asarray(sum(_shifted(_padded(maps, window), window)))


box_sum.defvjp(
    lambda maps, window: (box_sum(maps, window), None),
    lambda window, _, cotangent: (box_sum(cotangent, window),),
)


def patches_of(
    maps: Shaped[Array, "B H W C"], window: SlidingWindow, run: int
) -> Shaped[Array, "windows values"]:
    """Each window's rows, as `run` contiguous values of which the first k * C are its own."""
    batch, *_, channels = maps.shape
    size, (rows, cols) = window.kernel, map(window.output_size, maps.shape[1:3])
    padding = (window.padding[0], window.padding[1] + -(-run // channels) - size)
    padded = _padded(maps, SlidingWindow(size, padding=padding))
    _, height, width, _ = padded.shape
    image, y, x = (lax.broadcasted_iota(jnp.int32, (batch, rows, cols), axis) for axis in range(3))
    corners = jnp.stack([image * height + y * window.stride, x * window.stride * channels], axis=3)
    gathered = lax.gather(
        padded.reshape(batch * height, width * channels),
        stored(corners).reshape(-1, 2),
        lax.GatherDimensionNumbers((1, 2), (), (0, 1)),
        (size, run),
        mode="promise_in_bounds",
    )
    return stored(gathered).reshape(-1, size * run)


def convolve_patches(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "k k C O"], window: SlidingWindow
) -> Float[Array, "B h w O"]:
    """A convolution as one product. On an image's three channels, XLA's takes twice as long."""
    patches = patches_of(maps, window, window.kernel * maps.shape[3])
    product = patches @ kernel.reshape(-1, kernel.shape[3])
    return product.reshape(len(maps), *map(window.output_size, maps.shape[1:3]), -1)


def kernel_gradient(
    maps: Float[Array, "B H W C"], cotangent: Float[Array, "B h w O"], window: SlidingWindow
) -> Float[Array, "k k C O"]:
    """A convolution's weight gradient as one product with the input's patches.

    XLA's own takes up to five times as long when the convolution is strided.
    """
    size, channels, filters = window.kernel, maps.shape[3], cotangent.shape[3]
    run = size * channels
    # Copying a patch's row in whole vectors is worth the few wasted values.
    wide_run = -(-run // VECTOR_LANES) * VECTOR_LANES
    patches = patches_of(stored(maps), window, wide_run)
    product = jnp.einsum("np,no->po", patches, cotangent.reshape(-1, filters))
    return product.reshape(size, wide_run, filters)[:, :run].reshape(size, size, channels, filters)


def input_gradient(
    kernel: Float[Array, "k k C O"],
    cotangent: Float[Array, "B h w O"],
    window: SlidingWindow,
    size: tuple[int, int],
) -> Float[Array, "B H W C"]:
    """A convolution's input gradient as plain convolutions, one per phase of the stride.

    XLA's own convolves a cotangent spread out with zeros, which its fast kernels do not take.
    """
    stride, before = window.stride, window.padding[0]
    cells = [-(-side // stride) for side in size]

    def phase(offsets: tuple[int, ...]) -> Array:
        # Pixel q * stride + offset meets tap first + m * stride from output q + lead - m.
        leads, firsts = zip(*(divmod(offset + before, stride) for offset in offsets), strict=True)
        taps = kernel[firsts[0] :: stride, firsts[1] :: stride][::-1, ::-1].swapaxes(2, 3)
        padding = [
            (taps.shape[axis] - 1 - leads[axis], cells[axis] + leads[axis] - outputs)
            for axis, outputs in enumerate(cotangent.shape[1:3])
        ]
        return lax.conv_general_dilated(
            cotangent, taps, (1, 1), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
        )

    phases = jnp.stack([phase(offsets) for offsets in np.ndindex(stride, stride)])

    def interleave(phases: Array) -> Array:
        woven = phases.reshape(stride, stride, *phases.shape[1:]).transpose(2, 3, 0, 4, 1, 5)
        woven = woven.reshape(len(cotangent), cells[0] * stride, cells[1] * stride, -1)
        return woven[:, : size[0], : size[1]]

    return fenced(interleave, phases) if stride > 1 else phases[0]
