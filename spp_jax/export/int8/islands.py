"""The float operators between integer layers, in forms that suit what those layers give.

Runtimes hold rounded maps channels-last. A float operator that is written channels-last too lets
them cancel its transposes against their own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from spp_jax.export.lowering.graph import Graph, Node
from spp_jax.export.lowering.tensors import CHANNELS_FIRST, in_order

_CHANNELS_LAST = (0, 2, 3, 1)


def shorten_islands(graph: Graph) -> None:
    """In place, in a graph that is rounded. Results change only by the order of float sums."""
    for rewrite in _padded, _squared, _enlarged, _pooled:
        graph.substitute(partial(rewrite, graph))


def _transposed(graph: Graph, x: str, order: tuple[int, ...]) -> str:
    return graph.add("Transpose", [x], in_order(graph.shapes[x], order), perm=order)


def _cells(graph: Graph, maps: str, shape: Sequence[int]) -> str:
    return graph.reshaped(_transposed(graph, maps, _CHANNELS_LAST), shape)


def _as_result(graph: Graph, cells: str, node: Node) -> str:
    shape = in_order(graph.shapes[node.output], _CHANNELS_LAST)
    return _transposed(graph, graph.reshaped(cells, shape), CHANNELS_FIRST)


def _padded(graph: Graph, node: Node) -> str | None:
    """Rounding before padding with zeros, so that bytes are copied."""
    pad = node.op == "QuantizeLinear" and graph.made_by(node.inputs[0], "Pad")
    if not pad or pad.inputs[2:] or pad.attributes or graph.dtypes[node.output] != np.uint8:
        return None
    codes = graph.add(node.op, [pad.inputs[0], *node.inputs[1:]], None, np.uint8)
    return graph.add("Pad", [codes, pad.inputs[1], node.inputs[2]], graph.shapes[node.output])


def _squared(graph: Graph, node: Node) -> str | None:
    """Runtimes dequantise once for each input that reads the codes."""
    is_square = node.op == "Mul" and node.inputs[0] == node.inputs[1]
    if not is_square or not graph.made_by(node.inputs[0], "DequantizeLinear"):
        return None
    return graph.add("Pow", [node.inputs[0], graph.constant(2, np.float32)])


def _enlarged(graph: Graph, node: Node) -> str | None:
    """Looking up whole cells, where a Resize would copy each value alone."""
    rounding = node.op == "Resize" and graph.made_by(node.inputs[0], "DequantizeLinear")
    if not rounding or node.attributes.get("nearest_mode") != "floor":
        return None
    (batch, channels, *old), new = graph.shapes[node.inputs[0]], graph.shapes[node.output][2:]
    places = np.arange(batch * math.prod(old), dtype=np.int32).reshape(batch, *old)
    places = places.repeat(new[0] // old[0], 1).repeat(new[1] // old[1], 2)
    codes = _cells(graph, rounding.inputs[0], (batch * math.prod(old), channels))
    codes = graph.add("Gather", [codes, graph.constant(places)], (*places.shape, channels))
    cells = graph.add(rounding.op, [codes, *rounding.inputs[1:]], None, np.float32)
    return _as_result(graph, cells, node)


def _pooled(graph: Graph, node: Node) -> str | None:
    """The mean or the maximum along one side of a layer's activated result."""
    op = {"AveragePool": "ReduceMean", "ReduceMax": "ReduceMax"}.get(node.op)
    activation = op and graph.made_by(node.inputs[0], "LeakyRelu")
    if not op or not activation or not graph.made_by(activation.inputs[0], "DequantizeLinear"):
        return None
    before, after = graph.shapes[node.inputs[0]], graph.shapes[node.output]
    if len(before) != 4 or "strides" in node.attributes:
        return None
    before, after = in_order(before, _CHANNELS_LAST), in_order(after, _CHANNELS_LAST)
    changed = [axis for axis in range(4) if before[axis] != after[axis]]
    if changed not in ([1], [2]):
        return None
    (axis,) = changed
    outer, inner = math.prod(before[:axis]), math.prod(before[axis + 1 :])
    cells = _cells(graph, node.inputs[0], (outer, before[axis], inner))
    return _as_result(graph, graph.add(op, [cells], (outer, 1, inner), axes=(1,)), node)
