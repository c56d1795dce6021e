"""Pasting an object beside another.

Where most images hold one object, a detector learns that any run of its texture is one object,
and puts a single box around two that touch.
"""

from __future__ import annotations

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Objects
from spp_jax.ops.boxes import box_area, box_intersection, clip_boxes
from spp_jax.shapes import Float, Host, UInt8

# Of the first object's height; of the neighbour's own width; and of the narrower one's width.
_HEIGHTS, _WIDTHS, _OVERLAPS = (0.55, 1.05), (0.7, 1.0), (0.0, 0.35)
# The patch reaches this many sides beyond the neighbour's box, and fades out over twice as many.
_MARGIN = 0.08
_LEAST_INSIDE, _MOST_COVERED = 0.7, 0.5


def _fading_mask(width: int, height: int) -> Image.Image:
    """A rounded square, so that no straight seam gives the boundary away."""
    ys, xs = np.abs(np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j])
    opacity = np.clip((1 - (xs**4 + ys**4) ** 0.25) / (3 * _MARGIN), 0, 1)
    return Image.fromarray((255 * opacity).astype(np.uint8))


def _grown(box: Float[Host, "4"]) -> Float[Host, "4"]:
    return box + _MARGIN * np.concatenate([box[:2] - box[2:], box[2:] - box[:2]])


def _place_beside(
    first: Float[Host, "4"], aspect: float, side: int, random: np.random.Generator
) -> Float[Host, "4"]:
    """On the side that has more room."""
    height = (first[3] - first[1]) * random.uniform(*_HEIGHTS)
    width = min(height * aspect * random.uniform(*_WIDTHS), side / 2)
    overlap = min(width, first[2] - first[0]) * random.uniform(*_OVERLAPS)
    left = first[2] - overlap if first[0] < side - first[2] else first[0] + overlap - width
    top = first[1] + (first[3] - first[1] - height) * random.uniform(-0.2, 1.2)
    return np.array([left, top, left + width, top + height], np.float32)


def with_neighbour(
    pixels: UInt8[Host, "side side 3"],
    objects: Objects,
    image: Image.Image,
    donors: Objects,
    random: np.random.Generator,
) -> tuple[UInt8[Host, "side side 3"], Objects]:
    """One of `donors`, from `image`, beside one of `objects`, if there is room."""
    if objects.difficult.all() or donors.difficult.all():
        return pixels, objects
    first, donor = (random.choice(np.flatnonzero(~each.difficult)) for each in (objects, donors))
    x0, y0, x1, y1 = source = donors.boxes[donor]
    box = _place_beside(objects.boxes[first], (x1 - x0) / max(y1 - y0, 1), len(pixels), random)
    inside, (left, top, right, bottom) = clip_boxes(box, pixels.shape), _grown(box).round().tolist()
    size = int(right - left), int(bottom - top)
    if box_area(inside) < _LEAST_INSIDE * box_area(box) or min(*size, x1 - x0, y1 - y0) < 2:
        return pixels, objects
    canvas, patch = Image.fromarray(pixels), image.crop(_grown(source).round().tolist())
    canvas.paste(patch.resize(size), (int(left), int(top)), _fading_mask(*size))
    covered = box_intersection(objects.boxes, inside[None])[:, 0]
    is_hidden = covered > _MOST_COVERED * box_area(objects.boxes)
    return np.asarray(canvas), Objects(
        np.concatenate([objects.boxes, inside[None]]),
        np.append(objects.labels, donors.labels[donor]),
        np.append(objects.difficult | is_hidden, False),
    )
