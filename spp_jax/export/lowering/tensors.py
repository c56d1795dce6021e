"""Values whose transposes and broadcasts are put off until an operator needs them done.

Our models are channels-last and ONNX's convolutions channels-first. A convolution's result stays
as it lies, and the operators after it work on it there, so no transpose comes between two layers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from spp_jax.errors import InputError
from spp_jax.export.lowering.graph import Graph, Shape

Order: TypeAlias = tuple[int, ...]
CHANNELS_FIRST = (0, 3, 1, 2)


@dataclass(frozen=True)
class Tensor:
    """The graph's tensor `name` holds an array of `extent`, with its axes in `order`."""

    name: str
    # As JAX sees it.
    shape: Shape
    # The same, but 1 along the axes that are yet to be broadcast.
    extent: Shape
    order: Order

    @property
    def ndim(self) -> int:
        return len(self.shape)


# What does not depend on the input is known while lowering, as an array.
Value: TypeAlias = Tensor | np.ndarray
# From the graph, the shape and dtype of the first result, the operands and the parameters.
Rule: TypeAlias = Callable[..., Value | Sequence[Value]]


def unsupported(what: str) -> InputError:
    return InputError(f"the model uses {what}, which cannot be written as ONNX")


def in_order(values: Sequence[int], order: Sequence[int]) -> Shape:
    return tuple(values[axis] for axis in order)


def natural(ndim: int) -> Order:
    return tuple(range(ndim))


def whole(name: str, shape: Sequence[int], order: Sequence[int] | None = None) -> Tensor:
    order = natural(len(shape)) if order is None else tuple(order)
    return Tensor(name, tuple(shape), tuple(shape), order)


def dtype_of(graph: Graph, value: Value) -> np.dtype:
    return graph.dtypes[value.name] if isinstance(value, Tensor) else value.dtype


def compact(array: np.ndarray) -> np.ndarray:
    """Without the repeats that broadcasting made."""
    return array[(..., *(slice(None) if step else slice(1) for step in array.strides))]


def extent_of(value: Value) -> Shape:
    return value.extent if isinstance(value, Tensor) else compact(value).shape


def leading_order(values: Sequence[Value]) -> Order:
    """That of the largest tensor, which would cost most to move."""
    tensors = [each for each in values if isinstance(each, Tensor)]
    return max(tensors, key=lambda each: (math.prod(each.extent), each.ndim)).order


def laid_out(graph: Graph, value: Value, order: Sequence[int], shape: Shape | None = None) -> str:
    """A tensor with the axes in `order`, broadcast only as far as `shape` asks."""
    if isinstance(value, np.ndarray):
        array = compact(value) if shape is None else np.broadcast_to(compact(value), shape)
        return graph.constant(array.transpose(order))
    name, wanted = value.name, in_order(value.extent, order)
    have, want = ([a for a in axes if value.extent[a] > 1] for axes in (value.order, order))
    if have != want:
        name = graph.reshaped(name, in_order(value.extent, value.order))
        name = graph.add("Transpose", [name], wanted, perm=tuple(map(value.order.index, order)))
    name = graph.reshaped(name, wanted)
    if shape is None or shape == value.extent:
        return name
    full = in_order(shape, order)
    return graph.add("Expand", [name, graph.integers(full)], full)


def in_full(graph: Graph, value: Value, order: Sequence[int] | None = None) -> str:
    return laid_out(graph, value, natural(value.ndim) if order is None else order, value.shape)
