"""A transformer's layers, on sequences of tokens of which some may be padding."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from spp_jax.ops.cpu import transformer as cpu_transformer
from spp_jax.ops.cpu.transformer import LayerWeights, Step
from spp_jax.ops.dispatch import by_platform
from spp_jax.shapes import Array, Bool, Float

# From here on, the scores of all heads together outgrow a CPU's cache.
_MANY_TOKENS = 512


def standardise(x: Float[Array, "T D"], epsilon: float) -> Float[Array, "T D"]:
    """Each row with a mean of 0 and a variance of 1, in float32."""
    wide = x.astype(jnp.float32)
    centred = wide - wide.mean(axis=-1, keepdims=True)
    return centred * lax.rsqrt((centred * centred).mean(axis=-1, keepdims=True) + epsilon)


def biased_gelu(x: Float[Array, "T D"], bias: Float[Array, "D"]) -> Float[Array, "T D"]:
    """The exact GELU of `x + bias`."""
    # The change of shape keeps XLA's CPU backend from working in place, without vectors.
    parts = 2 - len(bias) % 2
    y = x.reshape(len(x), parts, -1) + bias.reshape(1, parts, -1)
    return (0.5 * y * (1 + lax.erf(y * 0.5**0.5))).reshape(x.shape)


def _mix(
    counted: Float[Array, "B N"],
    queries: Float[Array, "B heads N d"],
    keys: Float[Array, "B heads N d"],
    values: Float[Array, "B heads N d"],
) -> Float[Array, "B heads N d"]:
    # A CPU multiplies bfloat16 faster only into float32.
    einsum = partial(jnp.einsum, preferred_element_type=jnp.float32)
    scores = einsum("bhqd,bhkd->bhqk", queries, keys)
    highest = by_platform(
        lax.stop_gradient(scores),
        cpu=cpu_transformer.row_maxima,
        portable=partial(jnp.max, axis=-1, keepdims=True),
    )
    weights = jnp.exp(scores - highest)
    mixed = einsum("bhqk,bhkd->bhqd", weights.astype(values.dtype), values)
    return mixed / jnp.einsum("bhqk,bk->bhq", weights, counted)[..., None]


def attend(
    qkv: Float[Array, "B N 3*D"], heads: int, is_valid: Bool[Array, "B N"] | None = None
) -> Float[Array, "B N D"]:
    """Self-attention. Each token holds its queries, then its keys, then its values.

    No token attends to one that is not valid. The first must be valid.
    """
    batch, count, _ = qkv.shape
    queries, keys, values = qkv.reshape(batch, count, 3, heads, -1).transpose(2, 0, 3, 1, 4)
    counted = jnp.ones((batch, count), jnp.float32)
    if is_valid is not None:
        # Padding repeats the first key, so it raises no maximum, and is left out of both sums.
        # That spares a mask on the scores, which are far more.
        keys = jnp.where(is_valid[:, None, :, None], keys, keys[:, :, :1])
        values = jnp.where(is_valid[:, None, :, None], values, 0)
        counted = is_valid.astype(jnp.float32)
    inputs, mix = (queries * queries.shape[-1] ** -0.5, keys, values), partial(_mix, counted)
    if count < _MANY_TOKENS:
        mixed = mix(*inputs)
    else:
        mixed = by_platform(*inputs, cpu=partial(cpu_transformer.head_by_head, mix), portable=mix)
    return mixed.astype(qkv.dtype).swapaxes(1, 2).reshape(batch, count, -1)


def unrolled_layers(
    step: Step, x: Array, shared: Array | None, layers: Sequence[LayerWeights]
) -> Array:
    @jax.jit  # So that it is traced once.
    def apply(x: Array, shared: Array | None, layer: LayerWeights) -> Array:
        def multiply(rows: Array, name: str) -> Array:
            return cpu_transformer.product(layer.matrices[name], rows)

        return step(x, shared, layer.vectors, multiply)

    for layer in layers:
        x = apply(x, shared, layer)
    return x


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def through_layers(
    step: Step, x: Array, shared: Array | None, layers: Sequence[LayerWeights]
) -> Array:
    """`x` after `step` has taken it through each of some layers of one shape."""
    cpu, portable = partial(cpu_transformer.looped_layers, step), partial(unrolled_layers, step)
    return by_platform(x, shared, layers, cpu=cpu, portable=portable)


# Each turn of the loop would make a gradient for the matrices of every layer.
through_layers.defjvp(
    lambda step, primals, tangents: jax.jvp(partial(unrolled_layers, step), primals, tangents)
)
