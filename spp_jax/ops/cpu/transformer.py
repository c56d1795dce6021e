"""A transformer's layers in the forms that XLA's CPU backend compiles and runs fastest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from spp_jax.shapes import Array, Float

# XLA splits a longer reduction into windows, which it does not vectorise.
_LONGEST_REDUCTION = 32


class LayerWeights(NamedTuple):
    vectors: Mapping[str, Array]
    matrices: Mapping[str, Array]


# Multiplies rows by the layer's matrix of that name.
Multiply: TypeAlias = Callable[[Array, str], Array]
# From the input, what all layers share, and one layer's vectors and matrices.
Step: TypeAlias = Callable[[Array, Array | None, Mapping[str, Array], Multiply], Array]


def product(matrix: Array, rows: Array) -> Array:
    """In the matrix's precision, and summed in that of the rows."""
    return jnp.matmul(rows.astype(matrix.dtype), matrix, preferred_element_type=rows.dtype)


def looped_layers(
    step: Step, x: Array, shared: Array | None, layers: Sequence[LayerWeights]
) -> Array:
    """One loop, whose kernels are compiled once and not for each layer.

    A scan would copy each layer's matrices out of a stack. Here each product chooses among
    branches, which read the matrices where they lie and, as library calls, need no compiling.
    """
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *(layer.vectors for layer in layers))

    def turn(index: Array, x: Array) -> Array:
        def multiply(rows: Array, name: str) -> Array:
            products = [partial(product, layer.matrices[name]) for layer in layers]
            return lax.switch(index, products, rows)

        return step(x, shared, {name: each[index] for name, each in stacked.items()}, multiply)

    return lax.fori_loop(0, len(layers), turn, x)


def head_by_head(
    mix: Callable[..., Array], *inputs: Float[Array, "B heads N d"]
) -> Float[Array, "B heads N d"]:
    """`mix(*inputs)`, with the scores of one head in memory at a time."""
    heads = [each.swapaxes(0, 1)[:, :, None] for each in inputs]
    return lax.map(lambda head: mix(*head), heads)[:, :, 0].swapaxes(0, 1)


def row_maxima(rows: Float[Array, "*batch N"]) -> Float[Array, "*batch 1"]:
    """The elementwise maximum of short runs, of which the last may overlap, then its maximum."""
    count = rows.shape[-1]
    run = min(_LONGEST_REDUCTION, count)
    starts = [min(start, count - run) for start in range(0, count, run)]
    runs = [rows[..., start : start + run] for start in starts]
    return reduce(jnp.maximum, runs).max(axis=-1, keepdims=True)
