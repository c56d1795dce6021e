"""Where the cells of a feature map lie in the image, and the reverse (the paper's appendix)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from spp_jax.errors import require_choice
from spp_jax.ops.boxes import as_boxes, namespace
from spp_jax.ops.checks import is_traced, refuse_rows
from spp_jax.shapes import AnyArray, Float, Int

Convention = Literal["paper", "torchvision"]
Size = TypeVar("Size", bound=Any)


@dataclass(frozen=True)
class SlidingWindow:
    """The footprint of a convolution or a pooling layer, the same along both axes."""

    kernel: int
    stride: int = 1
    padding: tuple[int, int] = (0, 0)

    def output_size(self, size: Size) -> Size:
        return (size + sum(self.padding) - self.kernel) // self.stride + 1


@dataclass(frozen=True)
class Geometry:
    """The layers between an image and a map. Cell i is centred on pixel `offset + stride * i`.

    >>> geometry = Geometry((SlidingWindow(7, 2, (1, 1)), SlidingWindow(3, 2, (0, 1))))
    >>> geometry.stride, geometry.offset, geometry.receptive_field, geometry.output_size(224)
    (4, 4.0, 11, 55)
    """

    layers: tuple[SlidingWindow, ...]

    def _with_input_strides(self) -> list[tuple[SlidingWindow, int]]:
        strides = [layer.stride for layer in self.layers]
        return [(layer, math.prod(strides[:i])) for i, layer in enumerate(self.layers)]

    @property
    def stride(self) -> int:
        return math.prod(layer.stride for layer in self.layers)

    @property
    def offset(self) -> float:
        steps = self._with_input_strides()
        return sum(((layer.kernel - 1) / 2 - layer.padding[0]) * step for layer, step in steps)

    @property
    def receptive_field(self) -> int:
        return 1 + sum((layer.kernel - 1) * step for layer, step in self._with_input_strides())

    @property
    def min_input_size(self) -> int:
        """The shortest image side that leaves a cell."""
        size = 1
        for layer in reversed(self.layers):
            size = max(1, (size - 1) * layer.stride + layer.kernel - sum(layer.padding))
        return size

    def output_size(self, size: Size) -> Size:
        """Cells for a side of `size` pixels: an integer, or an array that may be traced."""
        for layer in self.layers:
            size = layer.output_size(size)
        return size

    def receptive_box(self, row: int, col: int) -> tuple[float, float, float, float]:
        """The box of pixels that a cell sees, before clipping to the image."""
        first = self.offset - (self.receptive_field - 1) / 2
        x0, y0 = first + col * self.stride, first + row * self.stride
        return x0, y0, x0 + self.receptive_field, y0 + self.receptive_field


def project_boxes(
    boxes: Float[AnyArray, "*batch 4"],
    geometry: Geometry,
    map_size: Any,
    *,
    convention: Convention = "paper",
) -> Int[Any, "*batch 4"]:
    """Turn boxes in the network's input into windows on a map of `map_size = (H, W)`.

    With stride S, the paper's first cell is `floor((x0 - offset) / S) + 1` and its last is
    `ceil((x1 - offset) / S) - 1`. A box too small to hold a cell takes the one nearest its
    centre, and windows are clipped, so every window holds a cell of the map.

    "torchvision" rounds `x / S` as its `roi_pool` does, ignores the offset and does not clip;
    pass the same convention to `pool_regions`.

    Concrete boxes that are inverted or not finite raise `InputError`. Traced ones give one cell.

    >>> project_boxes([[20, 20, 100, 60]], Geometry((SlidingWindow(1, 16),)), (14, 14)).tolist()
    [[2, 2, 7, 4]]
    """
    require_choice("convention", convention, ("paper", "torchvision"))
    if not is_traced(boxes):
        rows = as_boxes(np, boxes).reshape(-1, 4)
        refuse_rows("boxes", rows, ~np.isfinite(rows).all(axis=1), "is not finite")
        refuse_rows("boxes", rows, (rows[:, 2:] < rows[:, :2]).any(axis=1), "is inverted")
    xp = namespace(boxes, map_size)
    boxes = as_boxes(xp, boxes)
    boxes = xp.clip(xp.where(xp.isfinite(boxes).all(axis=-1, keepdims=True), boxes, 0), -1e7, 1e7)
    if convention == "torchvision":
        scaled = boxes * np.float32(1 / geometry.stride)
        cells = xp.sign(scaled) * xp.floor(xp.abs(scaled) + 0.5)  # C rounds halves away from zero.
        start, end = cells[..., :2], xp.maximum(cells[..., 2:], cells[..., :2]) + 1
    else:
        start, end = _inner_cells(xp, boxes - geometry.offset, geometry.stride)
        limit = xp.broadcast_to(xp.asarray([map_size[1], map_size[0]]), start.shape)
        start = xp.clip(start, 0, limit - 1)
        end = xp.clip(end, start + 1, limit)
    return xp.concatenate([start, end], axis=-1).astype(xp.int32)


def _inner_cells(xp: Any, boxes: Any, stride: int) -> tuple[Any, Any]:
    low, high = boxes[..., :2], boxes[..., 2:]
    # Integer division: a compiled product with 1/12 can land on the wrong side of a boundary.
    start = xp.floor(low).astype(xp.int32) // stride + 1
    end = -(-xp.ceil(high).astype(xp.int32) // stride)
    nearest = xp.floor((low + high - 1 + stride) / 2).astype(xp.int32) // stride
    is_empty = end <= start
    return xp.where(is_empty, nearest, start), xp.where(is_empty, nearest + 1, end)
