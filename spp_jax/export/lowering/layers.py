"""Rules for convolutions, products and sliding pools."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from jax import lax

from spp_jax.export.lowering.elementwise import apply
from spp_jax.export.lowering.graph import Graph, Shape
from spp_jax.export.lowering.tensors import (
    CHANNELS_FIRST,
    Rule,
    Tensor,
    Value,
    extent_of,
    in_full,
    in_order,
    laid_out,
    unsupported,
    whole,
)


def _pads(padding: Sequence[Sequence[int]]) -> Shape:
    return tuple(int(pair[end]) for end in (0, 1) for pair in padding)


def _convolve(
    graph: Graph,
    shape: Shape,
    maps: Value,
    kernel: Value,
    *,
    dimension_numbers: lax.ConvDimensionNumbers,
    window_strides: Sequence[int],
    padding: Sequence[Sequence[int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    feature_group_count: int,
    batch_group_count: int,
    **_: object,
) -> Tensor:
    if batch_group_count > 1 or max(lhs_dilation) > 1 or min(_pads(padding)) < 0:
        raise unsupported("a transposed convolution")
    inputs, weights, outputs = dimension_numbers
    name = graph.add(
        "Conv",
        [in_full(graph, maps, inputs), in_full(graph, kernel, weights)],
        in_order(shape, outputs),
        kernel_shape=in_order(kernel.shape, weights[2:]),
        strides=tuple(window_strides),
        pads=_pads(padding),
        dilations=tuple(rhs_dilation),
        group=feature_group_count,
    )
    return whole(name, shape, outputs)


def _pointwise(graph: Graph, shape: Shape, maps: Tensor, kernel: np.ndarray) -> Tensor:
    name = graph.add(
        "Conv",
        [in_full(graph, maps, CHANNELS_FIRST), graph.constant(kernel.T[:, :, None, None])],
        in_order(shape, CHANNELS_FIRST),
        kernel_shape=(1, 1),
        strides=(1, 1),
        pads=(0, 0, 0, 0),
        dilations=(1, 1),
        group=1,
    )
    return whole(name, shape, CHANNELS_FIRST)


def _is_channels_first(maps: Value) -> bool:
    if not isinstance(maps, Tensor) or maps.ndim != 4:
        return False
    have, want = ([a for a in order if maps.shape[a] > 1] for order in (maps.order, CHANNELS_FIRST))
    return have == want


def _is_lone_map(maps: Value) -> bool:
    """One that was taken from its batch, and still lies channels-first."""
    return isinstance(maps, Tensor) and maps.order == (2, 0, 1)


def _product(
    graph: Graph,
    shape: Shape,
    left: Value,
    right: Value,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    **_: object,
) -> Tensor:
    """A product with a map's channels is a convolution, which leaves the map where it lies."""
    (left_sum, right_sum), (left_batch, right_batch) = dimension_numbers
    is_dense = isinstance(right, np.ndarray) and right.ndim == 2 and not left_batch
    if is_dense and _is_channels_first(left) and tuple(left_sum) == (3,):
        assert isinstance(left, Tensor) and isinstance(right, np.ndarray)
        return _pointwise(graph, shape, left, right.T if right_sum[0] else right)
    if is_dense and _is_lone_map(left) and tuple(left_sum) == (2,):
        assert isinstance(left, Tensor) and isinstance(right, np.ndarray)
        maps = Tensor(left.name, (1, *left.shape), (1, *left.extent), CHANNELS_FIRST)
        maps = _pointwise(graph, (1, *shape), maps, right.T if right_sum[0] else right)
        return whole(maps.name, shape, left.order)

    def free_axes(x: Value, *taken: Sequence[int]) -> list[int]:
        lying = x.order if isinstance(x, Tensor) else range(x.ndim)
        return [axis for axis in lying if all(axis not in each for each in taken)]

    def matrices(x: Value, batch: Sequence[int], rows: Sequence[int], cols: Sequence[int]) -> str:
        """ONNX broadcasts a batch, so a factor that is the same along it is not repeated."""
        held = tuple(extent_of(x)[a] if a in batch else n for a, n in enumerate(x.shape))
        sides = (*in_order(held, batch), *(math.prod(in_order(held, a)) for a in (rows, cols)))
        if isinstance(x, np.ndarray):
            cut = x[tuple(map(slice, held))]
            return graph.constant(cut.transpose(*batch, *rows, *cols).reshape(sides))
        return graph.reshaped(laid_out(graph, x, (*batch, *rows, *cols), held), sides)

    rows, cols = free_axes(left, left_sum, left_batch), free_axes(right, right_sum, right_batch)
    factors = (
        matrices(left, left_batch, rows, left_sum),
        matrices(right, right_batch, right_sum, cols),
    )
    first, second = (graph.shapes[name] for name in factors)
    batch = np.broadcast_shapes(first[:-2], second[:-2])
    name = graph.add("MatMul", factors, (*batch, first[-2], second[-1]))
    order = [*range(len(batch))]
    for axes in (rows, cols):
        order += [len(order) + sorted(axes).index(axis) for axis in axes]
    return Tensor(name, shape, (*batch, *shape[len(batch) :]), tuple(order))


def _slide(
    op: str,
    graph: Graph,
    shape: Shape,
    maps: Tensor,
    *,
    window_dimensions: Sequence[int],
    window_strides: Sequence[int],
    padding: Sequence[Sequence[int]],
    base_dilation: Sequence[int],
    window_dilation: Sequence[int],
) -> Tensor:
    is_still = all(
        (window_dimensions[a], window_strides[a], *padding[a]) == (1, 1, 0, 0) for a in (0, -1)
    )
    if maps.ndim != 4 or not is_still or max(*base_dilation, *window_dilation) > 1:
        raise unsupported("a sliding window over something other than a map's rows and columns")
    name = graph.add(
        op,
        [in_full(graph, maps, CHANNELS_FIRST)],
        in_order(shape, CHANNELS_FIRST),
        kernel_shape=tuple(window_dimensions[1:3]),
        strides=tuple(window_strides[1:3]),
        pads=_pads(padding[1:3]),
        **({"count_include_pad": 1} if op == "AveragePool" else {}),
    )
    pooled = whole(name, shape, CHANNELS_FIRST)
    return pooled if op == "MaxPool" else apply(graph, "Mul", pooled, math.prod(window_dimensions))


RULES: dict[str, Rule] = {
    "conv_general_dilated": _convolve,
    "dot_general": _product,
    "reduce_window_max": partial(_slide, "MaxPool"),
    "reduce_window_sum": partial(_slide, "AveragePool"),
}
