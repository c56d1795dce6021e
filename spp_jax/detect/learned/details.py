"""A small stem on the pixels of each window, for the refiner.

The backbone's finest map has a cell for eight pixels, and was never trained to say where in that
cell an edge lies. This samples the image itself a few times in each step of the refiner's grid. Its
cost is the same for any size of window, and the smallest objects are seen at full detail.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.detect.learned.head import Weights, activated, new_layer
from spp_jax.detect.learned.tiles import GREY
from spp_jax.ops.align import align_regions
from spp_jax.shapes import AnyArray, Array, Float, Host, Shaped

_HIDDEN = 48
# In grey levels. A flatter window than this is not amplified further.
_LEAST_CONTRAST = 8.0


def initial_detail_weights(
    samples: int, channels: int, random: np.random.Generator
) -> dict[str, Host]:
    first = new_layer("details.input", 3 * samples**2, _HIDDEN, 1.4, random)
    return first | new_layer("details.output", _HIDDEN, channels, 0.5, random)


def window_patches(
    pixels: Shaped[AnyArray, "H W 3"], regions: Float[Array, "R 4"], grid: int, samples: int
) -> Float[Array, "R grid grid samples*samples*3"]:
    """The pixels in each cell of a grid over each region, standardised by the region's own."""
    values = align_regions(pixels.astype(np.float32) - GREY, regions, (grid * samples,), samples=1)
    values -= values.mean(axis=1, keepdims=True)
    values *= jax.lax.rsqrt((values * values).mean(axis=1, keepdims=True) + _LEAST_CONTRAST**2)
    cells = values.reshape(-1, samples, grid, samples * 3).swapaxes(1, 2)
    return cells.reshape(len(regions), grid, grid, -1)


def window_details(
    weights: Weights, pixels: Shaped[AnyArray, "H W 3"], regions: Float[Array, "R 4"], grid: int
) -> Float[Array, "R grid grid C"]:
    def dense(name: str, x: Array) -> Array:
        bias = jnp.expand_dims(weights[f"details.{name}.bias"], range(3))
        return x @ weights[f"details.{name}.kernel"] + bias

    samples = round((len(weights["details.input.kernel"]) / 3) ** 0.5)
    patches = window_patches(pixels, regions, grid, samples)
    return dense("output", activated(dense("input", patches)))
