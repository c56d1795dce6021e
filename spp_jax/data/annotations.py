"""Checking annotated boxes against their image, whichever format they came in."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spp_jax.data.dataset import Objects
from spp_jax.data.images.decoding import UnreadableImageError, read_header
from spp_jax.data.images.resizing import Size
from spp_jax.shapes import Float, Host


@dataclass(frozen=True)
class RawObject:
    name: str
    box: tuple[float, ...]
    difficult: bool = False
    subcategory: str = ""


def turn_upright(boxes: Float[Host, "N 4"], stored: Size, orientation: int) -> Float[Host, "N 4"]:
    """Move boxes from the stored pixels to the image as EXIF says to show it."""
    x0, y0, x1, y1 = boxes.T
    if orientation in (2, 3, 7, 8):
        x0, x1 = stored[1] - x1, stored[1] - x0
    if orientation in (3, 4, 6, 7):
        y0, y1 = stored[0] - y1, stored[0] - y0
    return np.stack([y0, x0, y1, x1] if orientation > 4 else [x0, y0, x1, y1], axis=1)


def _frame(image: Path, stated: Size | None, notes: list[str]) -> tuple[Size | None, int]:
    """The size of the frame that the boxes were drawn in, and the turn from it to upright."""
    try:
        stored, orientation = read_header(image)
    except UnreadableImageError as error:
        notes.append(f"its image is unusable: {error}")
        return stated, 1
    upright = stored[::-1] if orientation > 4 else stored
    if stated == stored != upright:
        notes.append("the boxes were drawn before the EXIF rotation, and were turned with it")
        return stored, orientation
    if stated not in (None, upright):
        notes.append(
            f"the stated size is not the image's {upright[1]}x{upright[0]}; "
            "the boxes were taken as pixels of the image"
        )
    return upright, 1


def checked_objects(
    objects: Sequence[RawObject],
    image: Path,
    stated: Size | None,
    labels: Mapping[str, int],
    notes: list[str],
) -> Objects:
    """Clip or drop what is wrong, saying so in `notes`."""
    size, orientation = _frame(image, stated, notes)
    limits = 2 * (size[::-1] if size else (math.inf, math.inf))
    kept, boxes = [], []
    for raw in objects:
        box = tuple(min(max(value, 0), top) for value, top in zip(raw.box, limits, strict=True))
        if not all(map(math.isfinite, raw.box)) or box[2] <= box[0] or box[3] <= box[1]:
            notes.append(f"dropped a {raw.name!r} box with no extent inside the image")
            continue
        if box != raw.box:
            notes.append(f"clipped a {raw.name!r} box to the image")
        kept.append(raw)
        boxes.append(box)
    return Objects(
        turn_upright(np.array(boxes, np.float32).reshape(-1, 4), size or (0, 0), orientation),
        np.array([labels[raw.name] for raw in kept], np.int32),
        np.array([raw.difficult for raw in kept], bool),
        tuple(raw.subcategory for raw in kept),
    )


def ordered_corners(name: str, corners: Sequence[float], notes: list[str]) -> tuple[float, ...]:
    x0, y0, x1, y1 = corners
    if x1 < x0 or y1 < y0:
        notes.append(f"swapped the corners of an inverted {name!r} box")
        return min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)
    return x0, y0, x1, y1


def stated_size(height: object, width: object) -> Size | None:
    """None where the annotation gives no size, zero or nonsense."""
    try:
        size = round(float(str(height))), round(float(str(width)))
    except (ValueError, OverflowError):
        return None
    return size if min(size) > 0 else None
