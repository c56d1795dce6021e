"""Rewriting a graph with ONNX's QuantizeLinear and DequantizeLinear around its layers.

Runtimes turn each such layer into one of their own on integers. Activations are unsigned, with a
step for each tensor, and weights signed, with a step for each output channel.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from spp_jax.export.int8.islands import shorten_islands
from spp_jax.export.int8.observing import Observed, observe
from spp_jax.export.int8.planning import Plan, ceiling, plan_for
from spp_jax.export.int8.rounding import (
    DENSE_LIMIT,
    DEPTHWISE_LIMIT,
    SHARE_LIMIT,
    Grid,
    best_grid,
    even_gains,
    rounded_weights,
)
from spp_jax.export.int8.strips import cut_into_strips
from spp_jax.export.lowering.graph import Graph, Node
from spp_jax.progress import track
from spp_jax.shapes import Float, Host, UInt8

# A bias is an int32 in steps of the input's times the weights'.
_BIAS_LIMIT = 2**30


def quantise(graph: Graph, inputs: Iterable[UInt8[Host, "H W 3"]], count: int) -> None:
    """In place, from `count` inputs like those that it will meet."""
    pad_colours(graph)
    plan = plan_for(graph)
    factors = {name: 0 for node in plan.mixes for name in node.inputs}
    seen = observe(graph, factors | plan.axes, inputs, count)
    _Rewriter(graph, plan, seen, _grids(graph, plan, seen)).rewrite()
    shorten_islands(graph)
    cut_into_strips(graph)


def pad_colours(graph: Graph) -> None:
    """Integer kernels read four channels at once, and take a far slower path for three."""
    nodes, graph.nodes = graph.nodes, []
    for node in nodes:
        if node.op == "Conv" and graph.shapes[node.inputs[0]][1] == 3 and not _is_depthwise(node):
            (x, weights, *bias), widths = node.inputs, [(0, 0), (0, 1), (0, 0), (0, 0)]
            batch, _, *sides = graph.shapes[x]
            x = graph.add(
                "Pad", [x, graph.integers(np.transpose(widths).ravel())], (batch, 4, *sides)
            )
            node.inputs = x, graph.constant(np.pad(graph.constants[weights], widths)), *bias
        graph.nodes.append(node)
    graph.prune()


def _is_depthwise(node: Node) -> bool:
    return node.attributes.get("group", 1) != 1


def _grids(graph: Graph, plan: Plan, seen: Mapping[str, Observed]) -> dict[str, Grid]:
    grids, made = {}, {plan.result(node) for node in plan.activations}
    for name, axis in plan.axes.items():
        if graph.producers[name] not in plan.moves:
            # A few of a transformer's channels are far louder than the rest. Maps gain nothing.
            gains = even_gains(seen[name]) if axis == -1 else np.ones(1)
            most = ceiling(graph, graph.producers[name]) if name in made else None
            grids[name] = best_grid(seen[name], gains, most or math.inf)
    return grids | {node.output: grids[source] for node, source in plan.moves.items()}


class _Rewriter:
    def __init__(
        self, graph: Graph, plan: Plan, seen: Mapping[str, Observed], grids: Mapping[str, Grid]
    ) -> None:
        self._graph, self._plan, self._seen, self._grids = graph, plan, seen, grids
        # The codes of each tensor that is no longer made in float.
        self._codes: dict[str, str] = {}

    def rewrite(self) -> None:
        graph, plan = self._graph, self._plan
        nodes, graph.nodes, absorbed = graph.nodes, [], set(plan.activations.values())
        for node in track(nodes, "rounding", len(nodes), unit="nodes"):
            if node in plan.layers:
                self._layer(node)
            elif node in plan.sums:
                self._keep(node, graph.add("Add", [*map(self._dequantised, node.inputs)]))
            elif node in plan.moves:
                self._codes[node.output] = self._moved(node)
            elif node in plan.mixes:
                self._mix(node)
            elif node not in absorbed:
                graph.nodes.append(replace(node, inputs=tuple(map(self._in_float, node.inputs))))
        graph.outputs = {public: self._in_float(name) for public, name in graph.outputs.items()}
        graph.prune()

    def _converted(self, op: str, x: str, grid: Grid) -> str:
        graph = self._graph
        inputs = x, graph.constant(grid.step, np.float32), graph.constant(grid.zero, np.uint8)
        return graph.add(op, inputs, None, np.uint8 if op == "QuantizeLinear" else np.float32)

    def _dequantised(self, name: str) -> str:
        """With its gains, which only a tensor that is also made in float has."""
        graph, grid = self._graph, self._grids[name]
        if name in self._codes:
            return self._converted("DequantizeLinear", self._codes[name], grid)
        if (grid.gains != 1).any():
            name = graph.add("Mul", [name, graph.constant(grid.gains, np.float32)])
        codes = self._converted("QuantizeLinear", name, grid)
        return self._converted("DequantizeLinear", codes, grid)

    def _in_float(self, name: str) -> str:
        return self._dequantised(name) if name in self._codes else name

    def _keep(self, node: Node, result: str) -> None:
        name = self._plan.result(node)
        self._codes[name] = self._converted("QuantizeLinear", result, self._grids[name])

    def _moved(self, node: Node) -> str:
        graph, zero = self._graph, self._grids[node.output].zero
        inputs = [self._codes.get(name, name) for name in node.inputs]
        if node.op == "Concat":
            inputs = [
                graph.constant(np.full(graph.shapes[x], zero, np.uint8))
                if x in graph.constants
                else x
                for x in inputs
            ]
        if node.op == "ReduceMax" and len(axes := np.ravel(node.attributes["axes"])) == 1:
            return graph.reshaped(
                _pooled_along(graph, inputs[0], axes[0]), graph.shapes[node.output]
            )
        return graph.add(node.op, inputs, graph.shapes[node.output], **node.attributes)

    def _mix(self, node: Node) -> None:
        """Runtimes are fast only if the second factor is signed."""
        graph, (shares, cells) = self._graph, node.inputs
        most = max(self._seen[shares].high.max(), 1e-12)
        if self._seen[shares].low.min() < 0:
            graph.nodes.append(replace(node, inputs=tuple(map(self._in_float, node.inputs))))
            return
        grid, factors = best_grid(self._seen[cells], np.ones(1)), []
        for name, step, zero in (
            (shares, most / SHARE_LIMIT, np.uint8(0)),
            (cells, grid.step, np.int8(grid.zero - 128)),
        ):
            placing = graph.constant(step, np.float32), graph.constant(zero)
            codes = graph.add("QuantizeLinear", [self._in_float(name), *placing], None, zero.dtype)
            factors.append(graph.add("DequantizeLinear", [codes, *placing], None, np.float32))
        graph.nodes.append(replace(node, inputs=tuple(factors)))

    def _per_channel(self, codes: Host, steps: Float[Host, "O"], axis: int) -> str:
        graph = self._graph
        inputs = codes, steps.astype(np.float32), np.zeros(len(steps), codes.dtype)
        return graph.add(
            "DequantizeLinear", [*map(graph.constant, inputs)], None, np.float32, axis=axis
        )

    def _layer(self, node: Node) -> None:
        graph, (x, weights, *bias) = self._graph, node.inputs
        grid, stored = self._grids[x], graph.constants[weights]
        kernel = (
            stored.T[:, :, None] if node.op == "MatMul" else stored.reshape(*stored.shape[:2], -1)
        )
        gains = grid.gains.astype(np.float32)
        kernel, rows = kernel / gains[:, None], self._seen[x].rows * gains
        offsets = graph.constants[bias[0]].astype(float) if bias else np.zeros(len(kernel))
        limit = DEPTHWISE_LIMIT if kernel.shape[1] == 1 else DENSE_LIMIT
        steps = np.maximum(
            np.abs(kernel).max(axis=(1, 2)) / limit, np.abs(offsets) / grid.step / _BIAS_LIMIT
        )
        steps = np.maximum(steps, 1e-12).astype(np.float32)
        codes = rounded_weights(kernel, steps, limit, None if _is_depthwise(node) else rows)
        # What rounding takes from a typical output, the bias gives back.
        means = rows.mean(axis=0).reshape(-1, kernel.shape[1])  # A row for each group of channels.
        lost = (
            (kernel - codes * steps[:, None, None])
            .sum(axis=2)
            .reshape(len(means), -1, kernel.shape[1])
        )
        if node not in self._plan.unbiased:
            offsets += np.einsum("goi,gi->go", lost, means).ravel()
        bias_steps = steps * np.float32(grid.step)
        inputs = [
            self._dequantised(x),
            self._per_channel(
                codes.reshape(stored.shape) if node.op == "Conv" else codes[:, :, 0], steps, 0
            ),
            self._per_channel(np.rint(offsets / bias_steps).astype(np.int32), bias_steps, 0),
        ]
        if node.op == "MatMul":
            graph.nodes.append(Node("Gemm", tuple(inputs), node.outputs, {"transB": 1}))
        else:
            self._keep(
                node, graph.add("Conv", inputs, graph.shapes[node.output], **node.attributes)
            )


def _pooled_along(graph: Graph, codes: str, axis: int) -> str:
    """On bytes, ONNX Runtime's MaxPool is several times as fast as its ReduceMax."""
    shape = graph.shapes[codes]
    before, length, after = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    cells = graph.reshaped(codes, (1, before, length, after))
    cells = graph.add("Transpose", [cells], (1, after, before, length), perm=(0, 3, 1, 2))
    best = graph.add("MaxPool", [cells], (1, after, before, 1), kernel_shape=(1, length))
    return graph.add("Transpose", [best], (1, before, 1, after), perm=(0, 2, 3, 1))
