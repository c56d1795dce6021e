"""A transformer's layers, on sequences of tokens of which some may be padding."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax

from spp_jax.shapes import Array, Bool, Float


def standardise(x: Float[Array, "T D"], epsilon: float) -> Float[Array, "T D"]:
    """Each row with a mean of 0 and a variance of 1, in float32."""
    wide = x.astype(jnp.float32)
    centred = wide - wide.mean(axis=-1, keepdims=True)
    return centred * lax.rsqrt((centred * centred).mean(axis=-1, keepdims=True) + epsilon)


def gelu(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The exact form. `jax.nn.gelu`'s goes through `erfc`, which is several times slower."""
    return 0.5 * x * (1 + lax.erf(x * 0.5**0.5))


def attend(
    qkv: Float[Array, "B N 3*D"], heads: int, is_valid: Bool[Array, "B N"] | None = None
) -> Float[Array, "B N D"]:
    """Self-attention. Each token holds its queries, then its keys, then its values.

    No token attends to one that is not valid, which must still be finite.
    """
    batch, count, _ = qkv.shape
    queries, keys, values = qkv.reshape(batch, count, 3, heads, -1).transpose(2, 0, 3, 1, 4)
    scores = jnp.einsum("bhqd,bhkd->bhqk", queries * queries.shape[-1] ** -0.5, keys)
    scores = scores.astype(jnp.float32)
    if is_valid is not None:
        scores = jnp.where(is_valid[:, None, None], scores, -jnp.inf)
    weights = jnp.exp(scores - lax.stop_gradient(scores.max(axis=-1, keepdims=True)))
    mixed = jnp.einsum("bhqk,bhkd->bhqd", weights.astype(qkv.dtype), values)
    mixed = (mixed / weights.sum(axis=-1, keepdims=True)).astype(qkv.dtype)
    return mixed.swapaxes(1, 2).reshape(batch, count, -1)
