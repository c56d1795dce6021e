"""The mean image that the paper's networks subtract from their inputs."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx

from spp_jax.shapes import Array, Float, Int


class MeanImage(nnx.Variable):
    """Takes the place of the constant mean. It is saved but not trained."""


def warp_mean(
    mean: Float[Array, "h w 3"], shape: Sequence[int], sizes: Int[Array, "B 2"] | None
) -> Float[Array, "B H W 3"]:
    """The mean image stretched bilinearly over each image's valid part (the paper's appendix)."""
    valid = jnp.array([shape]) if sizes is None else sizes

    def weights(axis: int) -> Array:
        source = mean.shape[axis]
        centres = (jnp.arange(shape[axis])[None] + 0.5) * source / valid[:, axis, None] - 0.5
        distance = jnp.clip(centres, 0, source - 1)[:, :, None] - jnp.arange(source)[None, None]
        return jnp.maximum(1 - jnp.abs(distance), 0)

    return jnp.einsum("byh,hwc,bxw->byxc", weights(0), mean, weights(1), precision="highest")
