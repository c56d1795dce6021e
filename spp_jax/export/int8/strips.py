"""Running the widest inverted bottlenecks a few rows at a time, so that they stay in the cache."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spp_jax.export.lowering.graph import Graph, Node

# Of a strip's widest map: over half of a core's own cache, in most processors.
STRIP_BYTES = 640_000
# Neighbouring strips both widen the rows at their seam.
_LEAST_ROWS = 8


class _Layer(NamedTuple):
    dequantise: Node
    convolve: Node
    quantise: Node


def cut_into_strips(graph: Graph) -> None:
    """In place, in a graph that is rounded. No result changes."""
    graph.substitute(partial(_in_strips, graph))


def _bottleneck(graph: Graph, last: Node) -> list[_Layer] | None:
    """A convolution, a depthwise one, and another whose result `last` rounds."""
    layers, codes = list[_Layer](), last.output
    for is_depthwise in False, True, False:
        after = graph.made_by(codes, "QuantizeLinear")
        layer = after and graph.made_by(after.inputs[0], "Conv")
        before = layer and graph.made_by(layer.inputs[0], "DequantizeLinear")
        if not (after and layer and before):
            return None
        if (layer.attributes.get("group", 1) != 1) != is_depthwise:
            return None
        layers.insert(0, _Layer(before, layer, after))
        codes = before.inputs[0]
    return layers


def _rows(graph: Graph, layers: list[_Layer], start: int, stop: int) -> str:
    """Those rows of the last layer's codes, from only the rows that they depend on."""
    before, layer, after = layers[-1]
    (step, _), (gap, _), (top, left, _, right) = (
        np.ravel(layer.attributes[name]).tolist() for name in ("strides", "dilations", "pads")
    )
    batch, channels, height, width = graph.shapes[before.output]
    low = start * step - top
    high = (stop - 1) * step - top + (graph.shapes[layer.inputs[1]][2] - 1) * gap + 1
    first, end = max(low, 0), min(high, height)
    if layers[:-1]:
        x = _rows(graph, layers[:-1], first, end)
    else:
        inputs = before.inputs[0], *(graph.integers([each]) for each in (first, end, 2))
        x = graph.add("Slice", inputs, (batch, channels, end - first, width))
    x = graph.add(before.op, [x, *before.inputs[1:]], None, np.float32)
    _, channels, _, width = graph.shapes[layer.output]
    attributes = {**layer.attributes, "pads": (first - low, left, high - end, right)}
    shape = batch, channels, stop - start, width
    x = graph.add("Conv", [x, *layer.inputs[1:]], shape, **attributes)
    return graph.add(after.op, [x, *after.inputs[1:]], None, np.uint8)


def _in_strips(graph: Graph, last: Node) -> str | None:
    if not (layers := _bottleneck(graph, last)):
        return None
    shape, wide = graph.shapes[last.output], graph.shapes[layers[0].quantise.output]
    count = min(round(math.prod(wide) / STRIP_BYTES), shape[2] // _LEAST_ROWS)
    if count < 2:
        return None
    spans = pairwise(shape[2] * index // count for index in range(count + 1))
    return graph.add("Concat", [_rows(graph, layers, *span) for span in spans], shape, axis=2)
