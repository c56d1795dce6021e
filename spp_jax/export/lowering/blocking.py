"""Rewrites for float graphs, whose maps CPU runtimes hold in blocks of channels."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from spp_jax.export.lowering.fusing import Readers, become, pool_window, throughout, weights_of
from spp_jax.export.lowering.graph import Graph, Node

# Two of the blocks in which runtimes lay channels out.
_CHANNELS = 32
_MOST_VALUES = 600_000


def _bottleneck(graph: Graph, readers: Readers, last: Node) -> list[Node] | None:
    """A convolution, a depthwise one and `last`, with the activations between them."""
    chain = [last]
    for ops in 2 * [("Clip", "Relu"), ("Conv",)]:
        earlier = graph.made_by(chain[0].inputs[0], *ops)
        if (
            not earlier
            or len(readers[earlier.output]) > 1
            or earlier.output in graph.outputs.values()
        ):
            return None
        chain.insert(0, earlier)
    wide = graph.shapes[chain[0].output]
    if [each.attributes.get("group") for each in chain[::2]] != [1, wide[1], 1]:
        return None
    is_large = wide[1] > _CHANNELS and math.prod(wide) > _MOST_VALUES
    return chain if is_large and graph.shapes[chain[2].output][1] == wide[1] else None


def _share(graph: Graph, chain: list[Node], start: int) -> str:
    """What some of the wide channels add to the result. The first share has the bias."""
    x, own = chain[0].inputs[0], slice(start, start + _CHANNELS)
    for node in chain[:-1]:
        if node.op != "Conv":
            x = graph.add(node.op, [x, *node.inputs[1:]])
            continue
        taps, offsets = (graph.constant(each[own], np.float32) for each in weights_of(graph, node))
        (batch, _, *sides), count = graph.shapes[node.output], graph.shapes[offsets][0]
        attributes = {**node.attributes, "group": 1 if node is chain[0] else count}
        x = graph.add("Conv", [x, taps, offsets], (batch, count, *sides), **attributes)
    last = chain[-1]
    kernel, bias = weights_of(graph, last)
    weights = (graph.constant(each, np.float32) for each in (kernel[:, own], bias * (start == 0)))
    return graph.add("Conv", [x, *weights], graph.shapes[last.output], **last.attributes)


def _as_max_pool(graph: Graph, _readers: Readers, node: Node) -> bool:
    """Not in int8, where OpenCV takes a MaxPool of floats for one of bytes, and fails."""
    if node.op != "ReduceMax" or not (window := pool_window(graph, node)):
        return False
    return become(node, "MaxPool", node.inputs, kernel_shape=window)


def block_channels(graph: Graph) -> None:
    """In place."""
    throughout(graph, _as_max_pool)
    graph.substitute(partial(_in_shares, graph, graph.readers()))


def _in_shares(graph: Graph, readers: Readers, node: Node) -> str | None:
    """A few channels at a time, so that the wide maps stay in the cache."""
    if node.op != "Conv" or not (chain := _bottleneck(graph, readers, node)):
        return None
    total = _share(graph, chain, 0)
    for start in range(_CHANNELS, graph.shapes[node.inputs[0]][1], _CHANNELS):
        total = graph.add("Add", [_share(graph, chain, start), total])
    return total
