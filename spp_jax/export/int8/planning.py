"""Which nodes compute in 8 bits, from the graph's structure alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from spp_jax.export.lowering.graph import Graph, Node

# These give the same whether they come before rounding or after it.
_MOVES = ("Concat", "Gather", "MaxPool", "ReduceMax", "Reshape", "Slice", "Transpose")
# A product with fewer columns takes less time than rounding its input.
_NARROWEST_PRODUCT = 64
_MANY_TERMS = 32
# So many weights' rounding errors cancel, even in a product that gives scores.
_LONG_PRODUCT = 2048


@dataclass
class Plan:
    # Convolutions and products with weights.
    layers: set[Node] = field(default_factory=set)
    # Those that score pooled features. They get no bias, since a norm near zero may divide them.
    unbiased: set[Node] = field(default_factory=set)
    # Large products of two matrices that both depend on the image, as in sampling windows.
    mixes: set[Node] = field(default_factory=set)
    # Residual sums between such layers.
    sums: set[Node] = field(default_factory=set)
    # Nodes that pick from or rearrange one rounded tensor, which is named here.
    moves: dict[Node, str] = field(default_factory=dict)
    # After a convolution or a sum, the ReLU or ReLU6 that rounding its result does as well.
    activations: dict[Node, Node] = field(default_factory=dict)
    # Each tensor that is rounded on a grid of its own, and the axis of its channels.
    axes: dict[str, int] = field(default_factory=dict)

    def result(self, node: Node) -> str:
        return self.activations.get(node, node).output


def _has_weights(graph: Graph, node: Node) -> bool:
    if node.op not in ("Conv", "MatMul") or node.inputs[1] not in graph.constants:
        return False
    return len(graph.shapes[node.inputs[1]]) == (4 if node.op == "Conv" else 2)


def _is_mix(graph: Graph, node: Node) -> bool:
    if node.op != "MatMul" or any(name in graph.constants for name in node.inputs):
        return False
    shapes = [graph.shapes[name] for name in node.inputs]
    return (
        all(len(shape) == 2 for shape in shapes)
        and min(shapes[0][0], shapes[1][1]) >= _NARROWEST_PRODUCT
    )


def _averages(graph: Graph, node: Node) -> bool:
    if node.op != "ReduceSum":
        return False
    terms, sums = (math.prod(graph.shapes[name]) for name in (node.inputs[0], node.output))
    return terms >= _MANY_TERMS * sums


def _inner_layers(graph: Graph) -> set[Node]:
    """Not those that give scores and boxes, whose rounding no later sum would average out."""
    exposed, inner = set(graph.outputs.values()), set()
    for node in reversed(graph.nodes):
        is_exposed = bool(exposed.intersection(node.outputs))
        if not _has_weights(graph, node):
            exposed.update(node.inputs if is_exposed and not _averages(graph, node) else ())
        elif not is_exposed:
            inner.add(node)
    return inner


def ceiling(graph: Graph, node: Node) -> float | None:
    """The most that a ReLU or a ReLU6 gives. None for any other node."""
    if node.op == "Clip" and graph.constants[node.inputs[1]] == 0:
        return graph.constants[node.inputs[2]].item()
    return math.inf if node.op == "Relu" else None


def plan_for(graph: Graph) -> Plan:
    layers = _inner_layers(graph)
    narrow = {
        n for n in layers if n.op == "MatMul" and graph.shapes[n.output][-1] < _NARROWEST_PRODUCT
    }
    plan, readers = (
        Plan(layers - narrow, mixes={n for n in graph.nodes if _is_mix(graph, n)}),
        graph.readers(),
    )
    plan.axes = {node.inputs[0]: 1 if node.op == "Conv" else -1 for node in plan.layers}
    # For each tensor that is made in 8 bits, the one whose grid it has.
    sources: dict[str, str] = {}
    for node in graph.nodes:
        after = readers[node.output]
        has_activation = len(after) == 1 and ceiling(graph, after[0]) is not None
        result = after[0].output if has_activation else node.output
        is_sum = node.op == "Add" and all(
            plan.axes.get(name) == 1 and graph.shapes[name] == graph.shapes[result]
            for name in (*node.inputs, result)
        )
        if is_sum or (node in plan.layers and node.op == "Conv"):
            plan.sums.update([node] if is_sum else [])
            plan.activations.update({node: after[0]} if has_activation else {})
            plan.axes[result], sources[result] = 1, result
        elif node.op == "MatMul" and _has_weights(graph, node) and node.inputs[0] in sources:
            if graph.shapes[node.inputs[1]][0] >= _LONG_PRODUCT:
                plan.layers.add(node)
                plan.unbiased.add(node)
                plan.axes[node.inputs[0]] = -1
        elif node.op in _MOVES:
            operands = node.inputs if node.op == "Concat" else node.inputs[:1]
            # A constant may join them only if it is zero, which every grid holds.
            found = {
                sources.get(n)
                for n in operands
                if n not in graph.constants or graph.constants[n].any()
            }
            if len(found) == 1 and (source := found.pop()):
                plan.moves[node] = sources[node.output] = source
    return plan
