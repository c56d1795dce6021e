"""Walking a jaxpr: what depends on the input becomes nodes, and the rest is computed now."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from spp_jax.export.lowering import elementwise, layers, shaping
from spp_jax.export.lowering.fusing import fuse
from spp_jax.export.lowering.graph import Graph, Shape
from spp_jax.export.lowering.tensors import Tensor, Value, in_full, unsupported, whole
from spp_jax.shapes import Array

_RULES = elementwise.RULES | shaping.RULES | layers.RULES
# Primitives that only wrap a jaxpr, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


def lower(function: Callable[[Array], Mapping[str, Array]], name: str, shape: Shape) -> Graph:
    """The graph of a function from one float32 array, known by `name`, to named arrays.

    >>> graph = lower(lambda x: {"y": jax.nn.relu(x.T + 1)}, "x", (2, 3))
    >>> [node.op for node in graph.nodes]
    ['Add', 'Relu', 'Transpose']
    """
    graph = Graph(name, shape)
    argument = jax.ShapeDtypeStruct(shape, np.float32)
    traced, named = jax.make_jaxpr(function, return_shape=True)(argument)
    results = _run(graph, traced, [whole(name, shape)])
    for public, result in zip(sorted(named), results, strict=True):
        tensor = in_full(graph, result)
        graph.outputs[public] = (
            tensor if tensor in graph.producers else graph.add("Identity", [tensor])
        )
    fuse(graph)
    return graph


def _run(graph: Graph, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Value]) -> list[Value]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    assert isinstance(jaxpr, Jaxpr)
    values: dict[Var, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, map(np.asarray, constants), strict=True))

    def read(atom: Var | Literal) -> Value:
        if isinstance(atom, Literal):
            return np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return values[atom]

    for equation in jaxpr.eqns:
        results = _results(graph, equation, [*map(read, equation.invars)])
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _results(graph: Graph, equation: JaxprEqn, operands: Sequence[Value]) -> Sequence[Value]:
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(graph, parameters[_CALLS[name]], operands)
    if name == "scan":
        return _unrolled(graph, equation, operands)
    first = equation.outvars[0].aval
    assert isinstance(first, jax.core.ShapedArray)
    if name in shaping.ARRANGING_RULES or any(isinstance(each, Tensor) for each in operands):
        if name not in _RULES:
            raise unsupported(f"JAX's operation {name!r}")
        results = _RULES[name](graph, first.shape, *operands, **parameters)
        return results if isinstance(results, Sequence) else [results]
    if name == "convert_element_type":
        return [np.asarray(operands[0], first.dtype)]
    computed = equation.primitive.bind(*operands, **parameters)
    return [*map(np.asarray, computed if equation.primitive.multiple_results else [computed])]


def _unrolled(graph: Graph, equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
    """A loop of known length, as so many copies of its body."""
    loop = equation.params
    if "ft_in" in loop:  # In later releases of JAX.
        shared, carried, _ = map(len, loop["ft_in"].unpack())
    else:
        shared, carried = loop["num_consts"], loop["num_carry"]
    state, stacks = list(operands[shared : shared + carried]), operands[shared + carried :]
    rows = {}
    for turn in range(loop["length"])[:: -1 if loop["reverse"] else 1]:
        slices = (shaping.along(graph, each, 0, turn, turn + 1) for each in stacks)
        own = [shaping.reshape(graph, each.shape[1:], each) for each in slices]
        results = _run(graph, loop["jaxpr"], [*operands[:shared], *state, *own])
        state, rows[turn] = results[:carried], results[carried:]
    columns = zip(*(rows[turn] for turn in sorted(rows)), strict=True)
    return state + [
        shaping.stack(graph, (len(parts), *parts[0].shape), *parts, axis=0) for parts in columns
    ]
