"""Rules for the primitives that work value by value, and for reductions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import DTypeLike

from spp_jax.export.lowering.graph import Graph, Shape
from spp_jax.export.lowering.tensors import (
    Order,
    Rule,
    Tensor,
    Value,
    compact,
    dtype_of,
    extent_of,
    in_full,
    in_order,
    laid_out,
    leading_order,
    unsupported,
    whole,
)

_SAME_IN_ONNX = {
    "abs": "Abs",
    "add": "Add",
    "add_any": "Add",
    "and": "And",
    "ceil": "Ceil",
    "div": "Div",
    "erf": "Erf",
    "exp": "Exp",
    "floor": "Floor",
    "log": "Log",
    "logistic": "Sigmoid",
    "max": "Max",
    "min": "Min",
    "mul": "Mul",
    "neg": "Neg",
    "not": "Not",
    "or": "Or",
    "pow": "Pow",
    "sign": "Sign",
    "sqrt": "Sqrt",
    "sub": "Sub",
    "tanh": "Tanh",
}
_COMPARISONS = {
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
}
_LONG_SPAN, _MANY_VALUES = 64, 2**16


def _in_long_spans(own: Shape, extent: Shape, order: Order) -> Shape:
    """How far to broadcast an operand beforehand: runtimes pay for each span that it serves.

    >>> _in_long_spans((64, 1, 1, 32), (64, 12, 12, 32), (0, 1, 2, 3))
    (64, 1, 12, 32)
    """
    if len(order) < 3 or math.prod(extent) < _MANY_VALUES:
        return own
    outer, middle, inner = order[-3:]
    if own[outer] == own[middle] == 1 < min(own[inner], extent[outer]) and own[inner] < _LONG_SPAN:
        return tuple(extent[axis] if axis == middle else side for axis, side in enumerate(own))
    return own


def apply(
    graph: Graph, op: str, *operands: Value | float, dtype: DTypeLike | None = None
) -> Tensor:
    """An ONNX operator that broadcasts. A bare number takes the type of the last array."""
    arrays = [each for each in operands if isinstance(each, Tensor | np.ndarray)]
    own = dtype_of(graph, arrays[-1])
    if op in ("And", "Or", "Not") and own != np.bool_:
        raise unsupported("arithmetic on bits")
    shape = np.broadcast_shapes(*(each.shape for each in arrays))
    extent = np.broadcast_shapes(*map(extent_of, arrays))
    order = leading_order(arrays)
    order = order if len(order) == len(shape) else tuple(range(len(shape)))

    def operand(value: Value | float) -> str:
        if isinstance(value, Tensor):
            if not value.ndim:
                return graph.reshaped(value.name, ())
            return laid_out(graph, value, order, _in_long_spans(value.extent, extent, order))
        if not isinstance(value, np.ndarray):
            return graph.constant(value, own)
        if compact(value).size == 1:
            return graph.constant(compact(value).reshape(()))
        return laid_out(graph, value, order)

    name = graph.add(op, [*map(operand, operands)], in_order(extent, order), dtype or own)
    return Tensor(name, shape, extent, order)


def _cast(graph: Graph, x: Tensor, dtype: DTypeLike) -> Tensor:
    return Tensor(graph.cast(x.name, dtype), x.shape, x.extent, x.order)


def _convert(graph: Graph, _shape: Shape, x: Tensor, *, new_dtype: np.dtype, **_: object) -> Tensor:
    """Half precision only saves room, and few runtimes compute in it."""
    is_float = not (np.issubdtype(new_dtype, np.integer) or new_dtype == np.bool_)
    return _cast(graph, x, np.float32 if is_float else new_dtype)


def _select(graph: Graph, shape: Shape, which: Value, *cases: Value, **_: object) -> Value:
    if len(cases) != 2 or dtype_of(graph, which) != np.bool_:
        raise unsupported("a choice among more than two arrays")
    if isinstance(which, np.ndarray) and which.all() == which.any():
        return cases[int(which.all())]
    if dtype_of(graph, cases[0]) != np.bool_:
        return apply(graph, "Where", which, cases[1], cases[0])
    other = ~which if isinstance(which, np.ndarray) else apply(graph, "Not", which)
    return apply(graph, "Or", *map(partial(apply, graph, "And"), (other, which), cases))


def _integer_power(graph: Graph, _shape: Shape, x: Tensor, *, y: int) -> Value:
    if y == 0:
        return np.ones(x.shape, dtype_of(graph, x))
    power = reduce(partial(apply, graph, "Mul"), abs(y) * [x])
    return power if y > 0 else apply(graph, "Div", 1, power)


def _remainder(graph: Graph, _shape: Shape, x: Value, y: Value, **_: object) -> Tensor:
    """With the sign of `x`. Runtimes disagree about `Mod`."""
    if not np.issubdtype(dtype_of(graph, x), np.integer):
        raise unsupported("the remainder of a float")
    return apply(graph, "Sub", x, apply(graph, "Mul", apply(graph, "Div", x, y), y))


def _reduced(graph: Graph, op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    """The reduced axes stay in the graph's tensor, where they are often wanted again."""
    name, places = in_full(graph, x, x.order), tuple(sorted(map(x.order.index, axes)))
    kept = [1 if axis in axes else x.shape[axis] for axis in x.order]
    if op == "ReduceSum":
        name = graph.add(op, [name, graph.integers(places)], kept)
    elif op == "ArgMax":
        name = graph.cast(graph.add(op, [name], kept, np.int64, axis=places[0]), np.int32)
    else:
        name = graph.add(op, [name], kept, axes=places)
    left = [axis for axis in range(x.ndim) if axis not in axes]
    return whole(name, in_order(x.shape, left), [left.index(a) for a in x.order if a in left])


def _reduction(op: str) -> Rule:
    def rule(graph: Graph, _shape: Shape, x: Tensor, *, axes: Sequence[int], **_: object) -> Tensor:
        if not axes:
            return x
        if dtype_of(graph, x) == np.bool_:
            return _cast(graph, _reduced(graph, op, _cast(graph, x, np.float32), axes), np.bool_)
        return _reduced(graph, op, x, axes)

    return rule


def _arg_max(graph: Graph, _shape: Shape, x: Tensor, *, axes: Sequence[int], **_: object) -> Tensor:
    return _reduced(graph, "ArgMax", _cast(graph, x, np.float32), axes)


def _plain(op: str) -> Rule:
    return lambda graph, _shape, *operands, **_: apply(graph, op, *operands)


def _compared(op: str, graph: Graph, _shape: Shape, *operands: Value, **_: object) -> Tensor:
    """Not every runtime compares booleans."""
    if dtype_of(graph, operands[0]) == np.bool_:
        operands = tuple(
            _cast(graph, x, np.int32) if isinstance(x, Tensor) else x.astype(np.int32)
            for x in operands
        )
    return apply(graph, op, *operands, dtype=np.bool_)


RULES: dict[str, Rule] = {
    **{name: _plain(op) for name, op in _SAME_IN_ONNX.items()},
    **{name: partial(_compared, op) for name, op in _COMPARISONS.items()},
    "ne": lambda g, s, x, y, **_: apply(g, "Not", _compared("Equal", g, s, x, y)),
    "is_finite": lambda g, _s, x, **_: apply(g, "Less", apply(g, "Abs", x), math.inf, dtype=bool),
    "clamp": lambda g, _s, low, x, high, **_: apply(g, "Min", apply(g, "Max", x, low), high),
    "erfc": lambda g, _s, x, **_: apply(g, "Sub", 1, apply(g, "Erf", x)),
    "log1p": lambda g, _s, x, **_: apply(g, "Log", apply(g, "Add", x, 1)),
    "rsqrt": lambda g, _s, x, **_: apply(g, "Div", 1, apply(g, "Sqrt", x)),
    "square": lambda g, _s, x, **_: apply(g, "Mul", x, x),
    "integer_pow": _integer_power,
    "rem": _remainder,
    "select_n": _select,
    "convert_element_type": _convert,
    "argmax": _arg_max,
    "reduce_and": _reduction("ReduceMin"),
    "reduce_max": _reduction("ReduceMax"),
    "reduce_min": _reduction("ReduceMin"),
    "reduce_or": _reduction("ReduceMax"),
    "reduce_sum": _reduction("ReduceSum"),
}
