"""YOLO26n in int8: by our own quantiser, and by ONNX Runtime's, which also rounds its SiLUs."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from spp_jax.export.facts import INPUT
from spp_jax.export.int8.quantising import pad_colours, quantise
from spp_jax.export.lowering.graph import Attribute, Graph, Node
from spp_jax.export.session import as_input, runtime


def _attribute(attribute: onnx.AttributeProto) -> Attribute:
    value = helper.get_attribute_value(attribute)
    return tuple(value) if isinstance(value, list) else value


def _graph_of(path: Path) -> Graph:
    source = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    graph = Graph(INPUT, ())
    for value in (*source.input, *source.value_info, *source.output):
        kind = value.type.tensor_type
        graph.shapes[value.name] = tuple(side.dim_value for side in kind.shape.dim)
        graph.dtypes[value.name] = helper.tensor_dtype_to_np_dtype(kind.elem_type)
    for tensor in source.initializer:
        array = graph.constants[tensor.name] = numpy_helper.to_array(tensor)
        graph.shapes[tensor.name], graph.dtypes[tensor.name] = array.shape, array.dtype
    for node in source.node:
        attributes = {each.name: _attribute(each) for each in node.attribute}
        graph.nodes.append(Node(node.op_type, tuple(node.input), tuple(node.output), attributes))
    graph.outputs = {each.name: each.name for each in source.output}
    graph.prune()
    return graph


def _by_ours(path: Path, inputs: Sequence[np.ndarray]) -> bytes:
    quantise(graph := _graph_of(path), inputs, len(inputs))
    return bytes(graph.as_model().SerializeToString())


def _by_the_runtimes(path: Path, inputs: Sequence[np.ndarray]) -> bytes:
    """With the same types and granularity, and our fourth colour channel."""
    runtime()
    from onnxruntime import quantization

    class Reader(quantization.CalibrationDataReader):
        feeds = iter([{INPUT: as_input(each)} for each in inputs])

        def get_next(self) -> dict[str, np.ndarray] | None:
            return next(self.feeds, None)

    logging.getLogger().setLevel(logging.ERROR)  # It advises a step that onnxslim has done.
    pad_colours(graph := _graph_of(path))
    onnx.save(graph.as_model(), padded := path.with_suffix(".padded.onnx"))
    quantization.quantize_static(
        padded,
        rounded := path.with_suffix(".int8.onnx"),
        Reader(),
        per_channel=True,
        activation_type=quantization.QuantType.QUInt8,
        weight_type=quantization.QuantType.QInt8,
    )
    return rounded.read_bytes()


def int8_forms(path: Path, inputs: Sequence[np.ndarray]) -> dict[str, bytes]:
    return {
        "our quantiser": _by_ours(path, inputs),
        "ONNX Runtime's quantiser": _by_the_runtimes(path, inputs),
    }
