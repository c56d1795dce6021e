"""Training layers whose batch norms have been folded into their weights."""

from __future__ import annotations

import jax.numpy as jnp

from spp_jax.shapes import Array


def in_proportion(update: Array, weights: Array | None) -> Array:
    """To the size of each unit's weights, or of a whole vector.

    Folding a batch norm scales each unit by its own factor, so that no one rate would suit them.
    """
    assert weights is not None
    inputs = tuple(range(max(weights.ndim - 1, min(weights.ndim, 1))))
    return update * jnp.sqrt(jnp.square(weights).mean(inputs, keepdims=True))
