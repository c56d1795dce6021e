"""Rewrites that put many small nodes into the few that runtimes have fast kernels for."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from spp_jax.export.lowering.graph import Attribute, Graph, Node, Shape

Readers = Mapping[str, Sequence[Node]]


def fuse(graph: Graph) -> None:
    """Each rewrite changes a node in place, and leaves the nodes that it absorbed unread."""
    graph.prune()
    graph.substitute(partial(_layer_for_each_part, graph))
    for rewrite in (
        *(_as_leaky_relu, _as_clip, _as_relu, _as_one_resize),
        *(_into_layer_before, _into_layer_after, _as_average_pool),
    ):
        throughout(graph, rewrite)


def throughout(graph: Graph, rewrite: Callable[[Graph, Readers, Node], bool | None]) -> None:
    while True:
        readers = graph.readers()
        changed = [rewrite(graph, readers, node) for node in list(graph.nodes)]
        graph.prune()
        if not any(changed):
            return


def become(node: Node, op: str, inputs: Sequence[str], **attributes: Attribute) -> bool:
    node.op, node.inputs, node.attributes = op, tuple(inputs), attributes
    return True


def with_constant(graph: Graph, node: Node | None) -> tuple[str, np.ndarray] | None:
    """The tensor and the float constant of a node that has one of each."""
    if node is None or len(node.inputs) != 2 or graph.dtypes[node.output] != np.float32:
        return None
    orders = [node.inputs] if node.op in ("Sub", "Div") else [node.inputs, node.inputs[::-1]]
    found = ((x, graph.constants[c]) for x, c in orders if c in graph.constants)
    return next(
        (each for each in found if graph.shapes[each[0]] == graph.shapes[node.output]), None
    )


def _as_leaky_relu(graph: Graph, _readers: Readers, node: Node) -> bool:
    for x, other in (node.inputs, node.inputs[::-1]) if node.op == "Max" else ():
        source, slope = with_constant(graph, graph.made_by(other, "Mul")) or ("", np.zeros(0))
        if source == x and slope.size == 1 and 0 < slope.item() < 1:
            return become(node, "LeakyRelu", [x], alpha=slope.item())
    return False


def _as_clip(graph: Graph, _readers: Readers, node: Node) -> bool:
    found = with_constant(graph, node) if node.op in ("Max", "Min") else None
    if not found or found[1].size != 1:
        return False
    x, bound = found[0], found[1].item()
    low, high = (bound, math.inf) if node.op == "Max" else (-math.inf, bound)
    if earlier := graph.made_by(x, "Clip"):
        x, *bounds = earlier.inputs
        low, high = np.clip([graph.constants[each] for each in bounds], low, high)
    return become(node, "Clip", [x, *(graph.constant(each, np.float32) for each in (low, high))])


def _as_relu(graph: Graph, _readers: Readers, node: Node) -> bool:
    if node.op != "Clip" or [graph.constants[n] for n in node.inputs[1:]] != [0, math.inf]:
        return False
    return become(node, "Relu", node.inputs[:1])


def _as_one_resize(graph: Graph, _readers: Readers, node: Node) -> bool:
    if node.op != "Resize" or not (earlier := graph.made_by(node.inputs[0], "Resize")):
        return False
    factors = graph.constants[node.inputs[2]] * graph.constants[earlier.inputs[2]]
    return become(node, "Resize", [*earlier.inputs[:2], graph.constant(factors)], **node.attributes)


def pool_window(graph: Graph, reduction: Node) -> Shape | None:
    """Of a reduction along the sides of a layer's result, which a pool reads where it lies."""
    activation = graph.made_by(x := reduction.inputs[0], "Clip", "LeakyRelu", "Relu")
    before, after = graph.shapes[x], graph.shapes[reduction.output]
    layer = graph.made_by(activation.inputs[0] if activation else x, "Conv")
    if not layer or before[:2] != after[:2]:
        return None
    return tuple(a // b for a, b in zip(before[2:], after[2:], strict=True))


def _as_average_pool(graph: Graph, readers: Readers, node: Node) -> bool:
    """`mean` is a sum, perhaps reshaped, and then a division."""
    x, count = (with_constant(graph, node) if node.op == "Div" else None) or ("", np.zeros(0))
    total = graph.made_by(
        reshape.inputs[0] if (reshape := graph.made_by(x, "Reshape")) else x, "ReduceSum"
    )
    window = pool_window(graph, total) if total else None
    if not total or not window or count.size != 1 or count.item() != math.prod(window):
        return False
    if any(len(readers[each]) > 1 or each in graph.outputs.values() for each in (x, total.output)):
        return False
    become(total, "AveragePool", total.inputs[:1], kernel_shape=window)
    same = reshape or total
    return become(node, same.op, same.inputs, **same.attributes)


def _affine(graph: Graph, node: Node | None) -> tuple[str, np.ndarray, np.ndarray] | None:
    """A map, and the gain and the offset that the node applies to each of its channels."""
    found = with_constant(graph, node) if node and node.op in ("Add", "Sub", "Mul", "Div") else None
    if not node or not found or len(shape := graph.shapes[found[0]]) != 4:
        return None
    if found[1].size != 1 and found[1].shape != (1, shape[1], 1, 1):
        return None
    values = np.broadcast_to(found[1].ravel(), shape[1]).astype(np.float64)
    if node.op in ("Add", "Sub"):
        return found[0], np.ones(shape[1]), values if node.op == "Add" else -values
    return found[0], values if node.op == "Mul" else 1 / values, np.zeros(shape[1])


def weights_of(graph: Graph, layer: Node) -> tuple[np.ndarray, np.ndarray]:
    kernel = graph.constants[layer.inputs[1]]
    return kernel, graph.constants[layer.inputs[2]] if layer.inputs[2:] else np.zeros(len(kernel))


def _set_weights(graph: Graph, layer: Node, x: str, kernel: np.ndarray, bias: np.ndarray) -> None:
    layer.inputs = x, graph.constant(kernel, np.float32), graph.constant(bias, np.float32)


def _is_layer(graph: Graph, node: Node) -> bool:
    return node.op == "Conv" and node.inputs[1] in graph.constants


def _layer_for_each_part(graph: Graph, node: Node) -> str | None:
    """A layer of one tap on joined maps, as a sum: each part's gains can then be folded in."""
    joined = graph.made_by(node.inputs[0], "Concat") if _is_layer(graph, node) else None
    if not joined or joined.attributes["axis"] != 1 or node.inputs[2:]:
        return None
    kernel = graph.constants[node.inputs[1]]
    if kernel.shape[1:] != (graph.shapes[joined.output][1], 1, 1):
        return None
    if not all(_affine(graph, graph.producers.get(part)) for part in joined.inputs):
        return None
    ends = np.cumsum([graph.shapes[part][1] for part in joined.inputs])
    total, *terms = (
        graph.add("Conv", [part, graph.constant(own)], graph.shapes[node.output], **node.attributes)
        for part, own in zip(joined.inputs, np.split(kernel, ends[:-1], axis=1), strict=True)
    )
    for term in terms:
        total = graph.add("Add", [total, term])
    return total


def _absorbed(graph: Graph, readers: Readers, x: str, gain: np.ndarray, offset: np.ndarray) -> bool:
    """Make `x` itself `x * gain + offset`, if a layer that serves nothing else can."""
    node = graph.producers.get(x)
    if not node or len(readers[x]) > 1 or x in graph.outputs.values():
        return False
    if node.op == "Add" and (gain == 1).all():
        alike = (each for each in node.inputs if graph.shapes[each][1:2] == offset.shape)
        return any(_absorbed(graph, readers, each, gain, offset) for each in alike)
    if not _is_layer(graph, node):
        return False
    kernel, bias = weights_of(graph, node)
    kernel = kernel if (gain == 1).all() else kernel * gain[:, None, None, None]
    _set_weights(graph, node, node.inputs[0], kernel, bias * gain + offset)
    return True


def _into_layer_before(graph: Graph, readers: Readers, node: Node) -> bool:
    found = _affine(graph, node)
    if not found or not _absorbed(graph, readers, *found):
        return False
    earlier = graph.producers[found[0]]
    return become(node, earlier.op, earlier.inputs, **earlier.attributes)


def _into_layer_after(graph: Graph, readers: Readers, node: Node) -> bool:
    """An offset cannot pass zero padding."""
    if not _is_layer(graph, node) or node.attributes["group"] != 1:
        return False
    earlier = graph.producers.get(node.inputs[0])
    if not earlier or not (found := _affine(graph, earlier)):
        return False
    if found[2].any() and np.any(node.attributes["pads"]):
        # A gain before the offset still can.
        first = _affine(graph, graph.producers.get(found[0]))
        if not first or first[2].any() or not first[1].all() or len(readers[earlier.output]) > 1:
            return False
        moved = graph.constant((found[2] / first[1])[None, :, None, None], np.float32)
        become(earlier, "Add", [first[0], moved])
        found = earlier.output, first[1], first[2]
    (x, gain, offset), (kernel, bias) = found, weights_of(graph, node)
    _set_weights(graph, node, x, kernel * gain[:, None, None], bias + kernel.sum((2, 3)) @ offset)
    return True
