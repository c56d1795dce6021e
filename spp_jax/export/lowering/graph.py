"""An ONNX graph of fixed shapes while it is being built, in a form that is easy to rewrite."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

# The first with LayerNormalization, and the newest that many runtimes for small devices take.
OPSET, _IR_VERSION = 17, 8

Shape: TypeAlias = tuple[int, ...]
Attribute: TypeAlias = int | float | str | tuple[int, ...]


@dataclass(eq=False)
class Node:
    op: str
    # An empty name leaves out an optional input.
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: Mapping[str, Attribute] = field(default_factory=dict)

    @property
    def output(self) -> str:
        return self.outputs[0]


class Graph:
    """Nodes are in the order in which they run. Equal nodes and equal constants are made once."""

    def __init__(self, input_name: str, shape: Shape) -> None:
        self.input = input_name
        # The tensors that it returns, by their public names.
        self.outputs: dict[str, str] = {}
        self.nodes: list[Node] = []
        self.constants: dict[str, np.ndarray] = {}
        self.shapes: dict[str, Shape] = {input_name: shape}
        self.dtypes: dict[str, np.dtype] = {input_name: np.dtype(np.float32)}
        self.producers: dict[str, Node] = {}
        self._made: dict[Hashable, tuple[str, ...]] = {}

    def new_name(self, stem: str, shape: Sequence[int], dtype: DTypeLike) -> str:
        name = f"{stem}_{len(self.shapes)}"
        self.shapes[name], self.dtypes[name] = tuple(shape), np.dtype(dtype)
        return name

    def constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> str:
        array = np.asarray(value, dtype, order="C")
        key = array.shape, array.dtype, hashlib.sha1(array.reshape(-1).data).digest()
        if key not in self._made:
            self._made[key] = (name := self.new_name("constant", array.shape, array.dtype),)
            self.constants[name] = array
        return self._made[key][0]

    def integers(self, values: Iterable[int]) -> str:
        return self.constant(list(values), np.int64)

    def add_several(
        self,
        op: str,
        inputs: Sequence[str],
        results: Sequence[tuple[Sequence[int], DTypeLike]],
        **attributes: Attribute,
    ) -> tuple[str, ...]:
        key = op, tuple(inputs), tuple(sorted(attributes.items()))
        if key not in self._made:
            outputs = self._made[key] = tuple(self.new_name(op, *each) for each in results)
            self.nodes.append(node := Node(op, tuple(inputs), outputs, attributes))
            self.producers |= dict.fromkeys(outputs, node)
        return self._made[key]

    def add(
        self,
        op: str,
        inputs: Sequence[str],
        shape: Sequence[int] | None = None,
        dtype: DTypeLike | None = None,
        /,
        **attributes: Attribute,
    ) -> str:
        """By default the result is like the first input."""
        like = (
            self.shapes[inputs[0]] if shape is None else shape,
            self.dtypes[inputs[0]] if dtype is None else dtype,
        )
        return self.add_several(op, inputs, [like], **attributes)[0]

    def made_by(self, name: str, *ops: str) -> Node | None:
        node = self.producers.get(name)
        return node if node and node.op in ops else None

    def reshaped(self, name: str, shape: Sequence[int]) -> str:
        if self.shapes[name] != tuple(shape) and (earlier := self.made_by(name, "Reshape")):
            name = earlier.inputs[0]
        if self.shapes[name] == tuple(shape):
            return name
        return self.add("Reshape", [name, self.integers(shape)], shape)

    def cast(self, name: str, dtype: DTypeLike) -> str:
        if self.dtypes[name] == dtype:
            return name
        to = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return self.add("Cast", [name], None, dtype, to=to)

    def readers(self) -> Mapping[str, list[Node]]:
        found = defaultdict(list)
        for node in self.nodes:
            for name in node.inputs:
                found[name].append(node)
        return found

    def substitute(self, remade: Callable[[Node], str | None]) -> None:
        """`remade` may add nodes in a node's place. It then names the tensor that they give."""
        nodes, self.nodes, renamed = self.nodes, [], dict[str, str]()
        for node in nodes:
            node.inputs = tuple(renamed.get(name, name) for name in node.inputs)
            if (name := remade(node)) is None:
                self.nodes.append(node)
            else:
                renamed[node.output] = name
        self.outputs = {public: renamed.get(name, name) for public, name in self.outputs.items()}
        self.prune()

    def prune(self) -> None:
        """Drop what the outputs do not need. After a rewrite, no node is shared with a new one."""
        needed, kept = set(self.outputs.values()), []
        for node in reversed(self.nodes):
            if needed.intersection(node.outputs):
                needed.update(node.inputs)
                kept.append(node)
        self.nodes = kept[::-1]
        self.constants = {name: array for name, array in self.constants.items() if name in needed}
        self.producers = {name: node for node in self.nodes for name in node.outputs}
        self._made = {key: names for key, names in self._made.items() if names[0] in self.constants}

    def as_model(self) -> onnx.ModelProto:
        outputs = {name: public for public, name in self.outputs.items()}

        def public(names: Iterable[str]) -> list[str]:
            return [outputs.get(name, name) for name in names]

        def described(name: str) -> onnx.ValueInfoProto:
            kind = helper.np_dtype_to_tensor_dtype(self.dtypes[name])
            return helper.make_tensor_value_info(outputs.get(name, name), kind, self.shapes[name])

        nodes = [
            helper.make_node(n.op, public(n.inputs), public(n.outputs), n.output, **n.attributes)  # type: ignore[arg-type]
            for n in self.nodes
        ]
        graph = helper.make_graph(
            nodes, "main", [described(self.input)], [*map(described, outputs)]
        )
        model = helper.make_model(
            graph, ir_version=_IR_VERSION, opset_imports=[helper.make_opsetid("", OPSET)]
        )
        for name, array in self.constants.items():  # Added last, so that they are copied once.
            model.graph.initializer.append(numpy_helper.from_array(array, name))
        return model
