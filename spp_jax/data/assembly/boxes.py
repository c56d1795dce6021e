"""Checking annotated boxes against their image, whichever format they came in."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from spp_jax.data.assembly.pairing import Pair
from spp_jax.data.dataset import Objects
from spp_jax.data.formats.records import Box, Shape
from spp_jax.data.images.decoding import UNREADABLE, UnreadableImageError, read_header
from spp_jax.data.images.resizing import Size
from spp_jax.data.problems import Problems, reason

if TYPE_CHECKING:
    from spp_jax.shapes import Float, Host

# In pixels. No backbone has a map fine enough to find less.
SMALLEST_SIDE = 4
# Fractions of the image, read as pixels, end within this of its corner.
NORMALISED_REACH = 1.5
# Tools count pixels from 0 or from 1, and round, so a box at the edge may overhang by this much.
_ROUNDING = 1.0

_Note = Callable[..., None]
_NOTE, _DOUBT = Problems.note, Problems.doubt


def turn_upright(boxes: Float[Host, "N 4"], stored: Size, orientation: int) -> Float[Host, "N 4"]:
    """Move boxes from the stored pixels to the image as EXIF says to show it."""
    x0, y0, x1, y1 = boxes.T
    if orientation in (2, 3, 7, 8):
        x0, x1 = stored[1] - x1, stored[1] - x0
    if orientation in (3, 4, 6, 7):
        y0, y1 = stored[0] - y1, stored[0] - y0
    return np.stack([y0, x0, y1, x1] if orientation > 4 else [x0, y0, x1, y1], axis=1)


def _frame(pair: Pair, note: _Note, problems: Problems) -> tuple[Size | None, int]:
    """The size of the frame that the boxes were drawn in, and the turn from it to upright."""
    stated = pair.record.size
    if not pair.is_found:
        return stated, 1
    try:
        stored, orientation = read_header(pair.image)
    except UnreadableImageError as error:
        problems.add(UNREADABLE, pair.image, reason(error, pair.image))
        return stated, 1
    upright = stored[::-1] if orientation > 4 else stored
    if stated == stored != upright:
        note("the boxes were drawn before the EXIF rotation, and were turned with it", how=_NOTE)
        return stored, orientation
    if stated not in (None, upright) and not pair.record.is_relative:
        cause = "the stated size is not the image's; the boxes were taken as pixels of the image"
        note(cause, f"the image is {upright[1]}x{upright[0]}", how=_DOUBT)
    return upright, 1


def _checked_box(shape: Shape, size: Size | None, is_relative: bool, note: _Note) -> Box | None:
    height, width = size or (math.inf, math.inf)
    x0, y0, x1, y1 = shape.box
    if is_relative:
        x0, y0, x1, y1 = x0 * width, y0 * height, x1 * width, y1 * height
    name, stated = repr(shape.name), (x0, y0, x1, y1)
    if x1 < x0 or y1 < y0:
        note("swapped the corners of an inverted box", name, how=_NOTE)
        x0, y0, x1, y1 = min(x0, x1), min(y0, y1), max(x0, x1), max(y0, y1)
    overhang = max(-x0, -y0, x1 - width, y1 - height)
    x0, y0, x1, y1 = max(x0, 0), max(y0, 0), min(x1, width), min(y1, height)
    if not all(map(math.isfinite, stated)) or x1 <= x0 or y1 <= y0:
        note("dropped a box with no extent inside the image", name)
        return None
    if max(x1, y1) <= NORMALISED_REACH and not is_relative:
        note(
            "a box is smaller than a pixel, and looks normalised; give it in pixels",
            name,
            how=_DOUBT,
        )
    elif min(x1 - x0, y1 - y0) < SMALLEST_SIDE:
        cause = f"a box is too small to detect, with a side under {SMALLEST_SIDE} pixels"
        note(cause, f"{name}, {x1 - x0:.3g}x{y1 - y0:.3g}", how=_NOTE)
    elif overhang > _ROUNDING:
        note("clipped a box to the image", name, how=_NOTE)
    return x0, y0, x1, y1


def checked_objects(
    pair: Pair, labels: Mapping[str, int], has_crowds: bool, problems: Problems
) -> Objects | None:
    """Clip or drop what is wrong, and say so. None if fractions have no image to be taken of."""
    record = pair.record

    def note(cause: str, detail: str = "", how: _Note = Problems.add) -> None:
        image = "" if record.origin.stem == pair.image.stem else pair.image.name
        how(problems, cause, record.origin, ", ".join(filter(None, (image, detail))))

    size, orientation = _frame(pair, note, problems)
    if record.is_relative and size is None:
        problems.add("its image is unreadable, so left out", record.origin, pair.image.name)
        return None
    distinct: dict[tuple[str, Box, bool], Shape] = {}
    for shape in record.shapes:
        if not shape.name:
            note("dropped a box with no name")
        elif box := _checked_box(shape, size, record.is_relative, note):
            if (key := (shape.name, box, shape.crowd)) in distinct:
                cause = "an object is annotated twice with the same box; the copy was dropped"
                note(cause, repr(shape.name), how=_NOTE)
            distinct.setdefault(key, shape)
    kept, boxes = list(distinct.values()), [box for _, box, _ in distinct]
    return Objects(
        turn_upright(np.array(boxes, np.float32).reshape(-1, 4), size or (0, 0), orientation),
        np.array([labels[shape.name] for shape in kept], np.int32),
        np.array([shape.difficult or shape.crowd for shape in kept], bool),
        tuple(shape.subcategory for shape in kept),
        np.array([shape.crowd for shape in kept], bool) if has_crowds else None,
    )
