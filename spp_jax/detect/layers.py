"""The dense layers between a window's pooled features and its scores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from spp_jax.ops.boxes import namespace
from spp_jax.shapes import AnyArray, Float

if TYPE_CHECKING:
    from spp_jax.models.head import FullyConnected


class Linear(NamedTuple):
    """`x @ kernel + bias`, or `x @ basis @ kernel + bias` once compressed."""

    kernel: Any
    bias: Any
    basis: Any = None

    def __call__(self, x: Float[AnyArray, "N I"]) -> Float[Any, "N O"]:
        xp = namespace(x)
        x = x if self.basis is None else x @ xp.asarray(self.basis)
        return x @ xp.asarray(self.kernel) + xp.asarray(self.bias)[None]


def through(hidden: Sequence[Linear], x: Float[AnyArray, "N I"]) -> Float[Any, "N O"]:
    for layer in hidden:
        x = namespace(x).maximum(layer(x), 0)
    return x


def hidden_layers(head: FullyConnected) -> tuple[Linear, ...]:
    return tuple(Linear(layer.kernel[...], layer.bias[...]) for layer in head.hidden)


def side_by_side(layers: Sequence[Linear]) -> Linear:
    """One product that does the work of several with the same input."""
    kernel = np.concatenate([layer.kernel for layer in layers], axis=1, dtype=np.float32)
    bias = np.concatenate([layer.bias for layer in layers], dtype=np.float32)
    return jax.device_put(Linear(kernel, bias))


def truncated(layer: Linear, rank: int) -> Linear:
    """The layer's truncated SVD, if that is any cheaper."""
    from scipy.linalg import eigh

    kernel = np.asarray(layer.kernel)
    inputs, outputs = kernel.shape
    if layer.basis is not None or rank * (inputs + outputs) >= inputs * outputs:
        return layer
    # The right singular vectors, from a matrix far smaller than fc6.
    _, directions = eigh(kernel.T @ kernel, subset_by_index=(outputs - rank, outputs - 1))
    factors = Linear(np.ascontiguousarray(directions.T), layer.bias, kernel @ directions)
    return jax.device_put(factors)


def as_arrays(layers: Sequence[Linear]) -> dict[str, np.ndarray]:
    return {
        f"{index}.{name}": np.asarray(array)
        for index, layer in enumerate(layers)
        for name, array in layer._asdict().items()
        if array is not None
    }


def from_arrays(arrays: dict[str, np.ndarray]) -> tuple[Linear, ...]:
    count = sum(name.endswith(".bias") for name in arrays)
    layers = (
        Linear(arrays[f"{i}.kernel"], arrays[f"{i}.bias"], arrays.get(f"{i}.basis"))
        for i in range(count)
    )
    return jax.device_put(tuple(layers))
