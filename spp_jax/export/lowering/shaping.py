"""Rules for the primitives that move values without changing them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np
from jax import lax

from spp_jax.export.lowering.elementwise import apply
from spp_jax.export.lowering.graph import Graph, Shape
from spp_jax.export.lowering.tensors import (
    CHANNELS_FIRST,
    Order,
    Rule,
    Tensor,
    Value,
    compact,
    dtype_of,
    in_full,
    in_order,
    laid_out,
    leading_order,
    natural,
    unsupported,
    whole,
)


def _with_missing_axes(order: Sequence[int], ndim: int) -> Order:
    """An axis of one value may lie anywhere. Each goes after the axis before it."""
    full = list(order)
    for axis in sorted(set(range(ndim)) - set(order)):
        full.insert(full.index(axis - 1) + 1 if axis else 0, axis)
    return tuple(full)


def _broadcast(
    _graph: Graph, result: Shape, x: Value, *, broadcast_dimensions: Sequence[int], **_: object
) -> Value:
    sides = dict(zip(broadcast_dimensions, getattr(x, "extent", x.shape), strict=True))
    extent = tuple(sides.get(axis, 1) for axis in range(len(result)))
    if isinstance(x, np.ndarray):
        return np.broadcast_to(x.reshape(extent), result)
    order = _with_missing_axes(in_order(broadcast_dimensions, x.order), len(result))
    return Tensor(x.name, result, extent, order)


def _transpose(_graph: Graph, shape: Shape, x: Value, *, permutation: Sequence[int]) -> Value:
    if isinstance(x, np.ndarray):
        return x.transpose(permutation)
    order = tuple(map(list(permutation).index, x.order))
    return Tensor(x.name, shape, in_order(x.extent, permutation), order)


def _groups(old: Shape, new: Shape) -> Iterator[tuple[list[int], list[int]]]:
    """The runs of axes that a reshape turns into each other, without the axes of one value."""
    olds, news = ([axis for axis, side in enumerate(shape) if side > 1] for shape in (old, new))
    while olds:
        left, right = [olds.pop(0)], [news.pop(0)]
        while excess := math.prod(in_order(old, left)) - math.prod(in_order(new, right)):
            (right if excess > 0 else left).append((news if excess > 0 else olds).pop(0))
        yield left, right


def _repeated(graph: Graph, shape: Shape, x: Tensor) -> Tensor | None:
    """`repeat` along a side of a map, for which runtimes have a fast operator."""
    pending = [axis for axis in range(x.ndim) if x.extent[axis] != x.shape[axis]]
    if (x.ndim, len(shape)) != (5, 4) or pending not in ([2], [3]):
        return None
    (axis,), rest = pending, [each for each in range(5) if each not in pending]
    scales = [x.shape[axis] if each == axis - 1 else 1 for each in range(4)]
    if (
        dtype_of(graph, x) != np.float32
        or (np.multiply(in_order(x.shape, rest), scales) != shape).any()
    ):
        return None
    source = laid_out(graph, x, (axis, *in_order(rest, CHANNELS_FIRST)))
    source = graph.reshaped(source, graph.shapes[source][1:])
    factors = graph.constant(in_order(scales, CHANNELS_FIRST), np.float32)
    name = graph.add(
        "Resize",
        [source, "", factors],
        in_order(shape, CHANNELS_FIRST),
        mode="nearest",
        nearest_mode="floor",
        coordinate_transformation_mode="asymmetric",
    )
    return whole(name, shape, CHANNELS_FIRST)


def reshape(
    graph: Graph, shape: Shape, x: Value, /, dimensions: object = None, **_: object
) -> Value:
    """It moves nothing if the axes that it joins lie together."""
    if isinstance(x, np.ndarray):
        return x.reshape(shape)
    if repeated := _repeated(graph, shape, x):
        return repeated
    groups, lying = list(_groups(x.shape, shape)), [a for a in x.order if x.shape[a] > 1]
    if any(lying[lying.index(old[0]) :][: len(old)] != old for old, _ in groups):
        return whole(in_full(graph, x), shape)
    groups.sort(key=lambda group: lying.index(group[0][0]))
    order = _with_missing_axes([axis for _, new in groups for axis in new], len(shape))
    return whole(x.name if x.extent == x.shape else in_full(graph, x, x.order), shape, order)


def sliced(graph: Graph, x: Value, spans: Sequence[range]) -> Value:
    if isinstance(x, np.ndarray):
        return np.asarray(x[tuple(map(_as_slice, spans))])
    shape = tuple(map(len, spans))
    if 0 in shape:
        return np.zeros(shape, dtype_of(graph, x))
    cut = [a for a in x.order if x.extent[a] > 1 and spans[a] != range(x.shape[a])]
    extent = tuple(side if held > 1 else 1 for side, held in zip(shape, x.extent, strict=True))
    if not cut:
        return Tensor(x.name, shape, extent, x.order)
    # To ONNX, an end of -1 is the last place, and not the one before the first.
    ends = [spans[a].stop if spans[a].stop >= 0 else -x.shape[a] - 1 for a in cut]
    lists = (
        [spans[a].start for a in cut],
        ends,
        map(x.order.index, cut),
        [spans[a].step for a in cut],
    )
    inputs = [laid_out(graph, x, x.order), *map(graph.integers, lists)]
    return Tensor(graph.add("Slice", inputs, in_order(extent, x.order)), shape, extent, x.order)


def _as_slice(span: range) -> slice:
    return slice(span.start, span.stop if span.stop >= 0 else None, span.step)


def along(graph: Graph, x: Value, axis: int, start: int, stop: int) -> Value:
    spans = [range(start, stop) if each == axis else range(n) for each, n in enumerate(x.shape)]
    return sliced(graph, x, spans)


def _slice(
    graph: Graph,
    _shape: Shape,
    x: Value,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Value:
    return sliced(graph, x, [*map(range, start_indices, limit_indices, strides or x.ndim * [1])])


def _dynamic_slice(graph: Graph, shape: Shape, x: Value, *starts: Value, **_: object) -> Value:
    known = [int(start) for start in starts if isinstance(start, np.ndarray)]
    if len(known) < len(starts):
        raise unsupported("a slice whose place depends on the input")
    firsts = np.clip(known, 0, np.subtract(x.shape, shape)).tolist()
    return sliced(graph, x, [range(a, a + n) for a, n in zip(firsts, shape, strict=True)])


def _reverse(graph: Graph, shape: Shape, x: Value, *, dimensions: Sequence[int]) -> Value:
    spans = [range(n)[:: -1 if axis in dimensions else 1] for axis, n in enumerate(shape)]
    return sliced(graph, x, spans)


def _split(
    graph: Graph, _shape: Shape, x: Value, *, sizes: Sequence[int], axis: int
) -> list[Value]:
    ends = accumulate(map(int, sizes), initial=0)
    return [along(graph, x, axis, *span) for span in pairwise(ends)]


def _unstack(graph: Graph, shape: Shape, x: Value, *, axis: int) -> list[Value]:
    return [reshape(graph, shape, along(graph, x, axis, i, i + 1)) for i in range(x.shape[axis])]


def _concatenate(graph: Graph, shape: Shape, *parts: Value, dimension: int) -> Value:
    filled = [part for part in parts if part.shape[dimension]]
    if len(filled) == 1:
        return filled[0]
    if arrays := all(isinstance(part, np.ndarray) for part in parts) and list(parts):
        return np.concatenate(arrays, dimension)  # type: ignore[arg-type]
    order = leading_order(filled)
    names = [in_full(graph, part, order) for part in filled]
    name = graph.add("Concat", names, in_order(shape, order), axis=order.index(dimension))
    return whole(name, shape, order)


def stack(graph: Graph, shape: Shape, *parts: Value, axis: int) -> Value:
    one = (*shape[:axis], 1, *shape[axis + 1 :])
    return _concatenate(graph, shape, *(reshape(graph, one, x) for x in parts), dimension=axis)


def _tile(graph: Graph, shape: Shape, x: Value, *, reps: Sequence[int]) -> Value:
    for axis, count in enumerate(reps):
        grown = (*shape[: axis + 1], *x.shape[axis + 1 :])
        x = _concatenate(graph, grown, *count * [x], dimension=axis)
    return x


def _pad(
    graph: Graph, shape: Shape, x: Value, fill: Value, *, padding_config: Sequence[Sequence[int]]
) -> Value:
    if isinstance(fill, Tensor) or any(between for *_, between in padding_config):
        raise unsupported("padding between values, or with one that depends on the input")
    sides = zip(x.shape, padding_config, strict=True)
    x = sliced(graph, x, [range(max(-low, 0), n + min(high, 0)) for n, (low, high, _) in sides])
    widths = np.maximum(padding_config, 0)[:, :2]
    if isinstance(x, np.ndarray):
        return np.pad(x, widths, constant_values=fill)
    if not widths.any():
        return x
    pads = graph.integers(widths[list(x.order)].T.ravel())
    inputs = [in_full(graph, x, x.order), pads, graph.constant(fill)]
    return whole(graph.add("Pad", inputs, in_order(shape, x.order)), shape, x.order)


def _gather(
    graph: Graph,
    shape: Shape,
    x: Value,
    indices: Value,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    **_: object,
) -> Value:
    """Indexing by arrays: one place along some axes, and all of the others."""
    numbers, picked = dimension_numbers, list(dimension_numbers.start_index_map)
    rest = [axis for axis in range(x.ndim) if axis not in picked]
    if numbers.operand_batching_dims or any(
        slice_sizes[axis] != (1 if axis in picked else x.shape[axis]) for axis in range(x.ndim)
    ):
        raise unsupported("a gather of slices, or a batch of gathers")
    if isinstance(x, np.ndarray) and compact(x).size == 1:
        return np.broadcast_to(compact(x).ravel(), shape)
    batch, sides = indices.shape[:-1], in_order(x.shape, picked)
    if isinstance(indices, np.ndarray):
        rows = graph.constant(
            np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), sides, "clip"), np.int64
        )
    else:
        flat: Value | None = None
        for place, side in enumerate(sides):
            index = reshape(graph, batch, along(graph, indices, len(batch), place, place + 1))
            if mode != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
                index = apply(graph, "Min", apply(graph, "Max", index, 0), side - 1)
            flat = (
                index
                if flat is None
                else apply(graph, "Add", apply(graph, "Mul", flat, side), index)
            )
        assert flat is not None
        rows = in_full(graph, flat)
    table = in_full(graph, x, picked + rest)
    table = graph.reshaped(table, (math.prod(sides), *in_order(x.shape, rest)))
    name = graph.add("Gather", [table, rows], batch + in_order(x.shape, rest))
    # The result has the indices' axes and then the others, which JAX may interleave.
    kept = [axis for axis in range(x.ndim) if axis not in numbers.collapsed_slice_dims]
    places = dict(zip(kept, numbers.offset_dims, strict=True))
    order = [a for a in range(len(shape)) if a not in places.values()] + [places[a] for a in rest]
    return whole(name, shape, _with_missing_axes(order, len(shape)))


def _top_k(
    graph: Graph, shape: Shape, x: Tensor, *, k: int, axis: int = -1, **_: object
) -> list[Value]:
    inputs, kinds = [in_full(graph, x), graph.integers([k])], (dtype_of(graph, x), np.int64)
    results = [(shape, kind) for kind in kinds]
    best, places = graph.add_several("TopK", inputs, results, axis=natural(x.ndim)[axis])
    return [whole(best, shape), whole(graph.cast(places, np.int32), shape)]


def _same(_graph: Graph, _shape: Shape, *operands: Value, **_: object) -> Sequence[Value]:
    return operands


# These also take constants, which NumPy rearranges at once. JAX would compile for each.
ARRANGING_RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "copy": _same,
    "dynamic_slice": _dynamic_slice,
    "name": _same,
    "optimization_barrier": _same,
    "reshape": reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": reshape,
    "stack": stack,
    "stop_gradient": _same,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
RULES: dict[str, Rule] = {**ARRANGING_RULES, "gather": _gather, "pad": _pad, "top_k": _top_k}
