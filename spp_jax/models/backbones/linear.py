"""The layers that hold a kernel and a bias, and their initial values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from flax import nnx

from spp_jax.ops import layers
from spp_jax.ops.geometry import SlidingWindow
from spp_jax.shapes import Array, Float

Initialisation = Literal["gaussian", "he"]

POINTWISE = SlidingWindow(1)


def centred(kernel: Array) -> Array:
    """Weights that sum to zero for each unit, so that it ignores the mean of the ReLUs below."""
    is_fed_by_relus = kernel.ndim > 1 and kernel.shape[-2] > 3
    inputs = tuple(range(kernel.ndim - 1))
    return kernel - kernel.mean(inputs, keepdims=True) if is_fed_by_relus else kernel


INITIALISERS: dict[str, Callable[..., Array]] = {
    "gaussian": nnx.initializers.normal(0.01),
    "he": lambda *arguments: centred(nnx.initializers.he_normal()(*arguments)),
}


class Convolution(nnx.Module):
    def __init__(self, shape: tuple[int, ...], init: Initialisation, rngs: nnx.Rngs) -> None:
        self.kernel = nnx.Param(INITIALISERS[init](rngs.params(), shape, jnp.float32))
        self.bias = nnx.Param(jnp.zeros(shape[-1]))

    def __call__(
        self, maps: Float[Array, "B H W C"], window: SlidingWindow
    ) -> Float[Array, "B h w O"]:
        """Convolve in the dtype of `maps`; a kernel with no input axis is depthwise."""
        kernel, bias = self.kernel[...].astype(maps.dtype), self.bias[...].astype(maps.dtype)
        if kernel.ndim == 4 and window == POINTWISE:
            return maps @ kernel[0, 0] + bias[None, None, None]
        convolve = layers.convolve if kernel.ndim == 4 else layers.convolve_depthwise
        return convolve(maps, kernel, window) + bias[None, None, None]


class Dense(nnx.Module):
    def __init__(self, inputs: int, outputs: int, init: Initialisation, rngs: nnx.Rngs) -> None:
        self.kernel = nnx.Param(INITIALISERS[init](rngs.params(), (inputs, outputs), jnp.float32))
        self.bias = nnx.Param(jnp.zeros(outputs))

    def __call__(self, x: Float[Array, "B I"]) -> Float[Array, "B O"]:
        return x @ self.kernel[...].astype(x.dtype) + self.bias[...].astype(x.dtype)[None]
