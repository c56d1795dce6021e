"""The pyramid pooling layer and the fully connected layers after it."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import jax
import jax.numpy as jnp
from flax import nnx

from spp_jax.models.backbones.linear import Dense, Initialisation
from spp_jax.ops.bins import PAPER_LEVELS, Level, as_grids
from spp_jax.ops.pyramid import Reduction, pool
from spp_jax.shapes import Array, Float, Int

FIRST_FC = 6


class SpatialPyramidPool(nnx.Module):
    """`spp_jax.pool` as a layer.

    >>> SpatialPyramidPool((2, 1))(jnp.zeros((8, 13, 9, 16))).shape
    (8, 80)
    """

    def __init__(
        self, levels: Iterable[Level] = PAPER_LEVELS, *, reduction: Reduction = "max"
    ) -> None:
        self.levels, self.reduction = as_grids(levels), reduction

    def __call__(
        self, features: Float[Array, "*batch H W C"], sizes: Int[Array, "*batch 2"] | None = None
    ) -> Float[Array, "*batch bins*C"]:
        return pool(features, self.levels, reduction=self.reduction, sizes=sizes)


class FullyConnected(nnx.Module):
    """`fc6`, `fc7` and so on, each with ReLU and dropout, then `logits`."""

    def __init__(
        self,
        widths: tuple[int, ...],
        outputs: int,
        *,
        dropout: float = 0.5,
        init: Initialisation = "gaussian",
        rngs: nnx.Rngs,
    ) -> None:
        """`widths` holds the input's, then each hidden layer's."""
        self.dropout = dropout
        self.hidden = nnx.List([Dense(*pair, init, rngs) for pair in pairwise(widths)])
        self.output = Dense(widths[-1], outputs, "gaussian", rngs)

    @property
    def names(self) -> list[str]:
        return [f"fc{FIRST_FC + index}" for index in range(len(self.hidden))]

    def __call__(
        self, x: Float[Array, "B D"], dropout_keys: Array | None = None
    ) -> dict[str, Array]:
        """A key per row turns dropout on; a row's mask then ignores how the batch is split."""
        outputs = {}
        for index, (name, layer) in enumerate(zip(self.names, self.hidden, strict=True)):
            x = outputs[name] = jax.nn.relu(layer(x))
            if dropout_keys is not None and self.dropout:
                x = _drop(x, dropout_keys, index, self.dropout)
        return outputs | {"logits": self.output(x).astype(jnp.float32)}


def _drop(x: Array, keys: Array, layer: int, rate: float) -> Array:
    def kept(key: Array) -> Array:
        return jax.random.bernoulli(jax.random.fold_in(key, layer), 1 - rate, x.shape[1:])

    return jnp.where(jax.vmap(kept)(keys), x / (1 - rate), 0)
