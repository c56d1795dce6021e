"""Arithmetic on boxes: float `(x0, y0, x1, y1)` in pixels, always computed in float32.

NumPy input gives NumPy output, so that host code with ever-changing box counts compiles nothing.
"""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from spp_jax.errors import InputError
from spp_jax.shapes import AnyArray, Float

# Keeps `exp` finite when a regressor extrapolates wildly.
MAX_LOG_GROWTH = math.log(1000.0)
_TINY = 1e-6


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument holds a JAX array, else `numpy`."""
    if "jax" not in sys.modules:  # Then there is no JAX array, and scoring need not import it.
        return np
    import jax
    import jax.numpy as jnp

    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def as_boxes(xp: Any, boxes: Any, name: str = "boxes") -> Any:
    boxes = xp.asarray(boxes, dtype=xp.float32)
    if boxes.shape == (0,):
        return boxes.reshape(0, 4)
    if boxes.shape[-1:] != (4,):
        raise InputError(f"{name} must have shape [..., 4]; got {boxes.shape}")
    return boxes


def box_area(boxes: Float[AnyArray, "*batch 4"]) -> Float[Any, "*batch"]:
    """Zero for an inverted box."""
    sides = namespace(boxes).maximum(boxes[..., 2:] - boxes[..., :2], 0)
    return sides[..., 0] * sides[..., 1]


def box_intersection(
    first: Float[AnyArray, "*batch N 4"], second: Float[AnyArray, "*batch M 4"]
) -> Float[Any, "*batch N M"]:
    xp = namespace(first, second)

    def overlap(axis: int) -> Any:
        low = xp.maximum(first[..., :, None, axis], second[..., None, :, axis])
        high = xp.minimum(first[..., :, None, axis + 2], second[..., None, :, axis + 2])
        return xp.maximum(high - low, 0)

    return overlap(0) * overlap(1)


def box_iou(
    first: Float[AnyArray, "*batch N 4"], second: Float[AnyArray, "*batch M 4"]
) -> Float[Any, "*batch N M"]:
    """Intersection over union of every pair; zero where either box is empty or inverted.

    >>> box_iou([[0, 0, 2, 2]], [[0, 0, 2, 1], [2, 2, 3, 3]]).tolist()
    [[0.5, 0.0]]
    """
    xp = namespace(first, second)
    first, second = as_boxes(xp, first, "first"), as_boxes(xp, second, "second")
    if min(first.ndim, second.ndim) < 2:
        raise InputError(f"box_iou takes lists of boxes; got shapes {first.shape}, {second.shape}")
    shared = box_intersection(first, second)
    union = box_area(first)[..., :, None] + box_area(second)[..., None, :] - shared
    return shared / xp.where(union > 0, union, 1)


def clip_boxes(boxes: Float[AnyArray, "*batch 4"], size: Any) -> Float[Any, "*batch 4"]:
    """Clip to an image of `size = (height, width)`."""
    xp = namespace(boxes, size)
    boxes = as_boxes(xp, boxes)
    limits = xp.asarray([size[1], size[0], size[1], size[0]], dtype=xp.float32)
    return xp.clip(boxes, 0, xp.broadcast_to(limits, boxes.shape))


def _centres_and_sides(xp: Any, boxes: Any) -> tuple[Any, Any]:
    return (boxes[..., :2] + boxes[..., 2:]) / 2, xp.maximum(boxes[..., 2:] - boxes[..., :2], _TINY)


def encode_boxes(
    boxes: Float[AnyArray, "*batch 4"], targets: Float[AnyArray, "*batch 4"]
) -> Float[Any, "*batch 4"]:
    """R-CNN's regression targets: the centre's shift in box sides, then the sides' log ratios."""
    xp = namespace(boxes, targets)
    centre, sides = _centres_and_sides(xp, as_boxes(xp, boxes))
    new_centre, new_sides = _centres_and_sides(xp, as_boxes(xp, targets, "targets"))
    return xp.concatenate([(new_centre - centre) / sides, xp.log(new_sides / sides)], axis=-1)


def decode_boxes(
    boxes: Float[AnyArray, "*batch 4"], deltas: Float[AnyArray, "*batch 4"]
) -> Float[Any, "*batch 4"]:
    """Invert `encode_boxes`. A side grows at most a thousandfold."""
    xp = namespace(boxes, deltas)
    centre, sides = _centres_and_sides(xp, as_boxes(xp, boxes))
    deltas = as_boxes(xp, deltas, "deltas")
    centre = centre + deltas[..., :2] * sides
    half = sides * xp.exp(xp.minimum(deltas[..., 2:], MAX_LOG_GROWTH)) / 2
    return xp.concatenate([centre - half, centre + half], axis=-1)
