"""The ways of looking at a test image (sections 3.1.2 to 3.1.5)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from PIL import Image

from spp_jax.data.images.resizing import (
    Size,
    at_input_size,
    at_short_side,
    centre_crop,
    view_boxes,
)
from spp_jax.shapes import Float, Host, UInt8

if TYPE_CHECKING:
    from spp_jax.models.specs import Preprocessing

Views = Literal["crop", "10-crop", "full", "10-map", "multi-scale"]
CROP_VIEWS = ("crop", "10-crop")
SIX_SCALES = (224, 256, 300, 360, 448, 560)
MOST_BOXES = 9


class Pass(NamedTuple):
    """One run of the backbone. Each box is a view on its maps; with none, the whole is the view."""

    pixels: UInt8[Host, "H W 3"]
    boxes: Float[Host, "V 4"] | None = None


def _standard_side(settings: Preprocessing) -> int:
    """The short side from which test crops are cut: the paper's 256, for its 224."""
    return round(settings.input_size / settings.crop_fraction)


def _scale_boxes(size: Size, side: int) -> list[tuple[int, int, int, int]]:
    boxes = view_boxes(size, side, MOST_BOXES)
    if min(size) > side:
        return boxes
    # The views span the short side, so only the centre and the two ends differ.
    return [boxes[0], boxes[1], boxes[4]]


def _unflipped(
    name: str, image: Image.Image, views: Views, settings: Preprocessing
) -> Iterator[Pass]:
    side = settings.input_size

    if views == "crop":
        yield Pass(centre_crop(image, _standard_side(settings), side, settings.resample))
        return
    standard = at_short_side(name, image, _standard_side(settings), settings.resample)
    size = standard.shape[0], standard.shape[1]
    if views == "10-crop":
        for x0, y0, x1, y1 in view_boxes(size, side, 5):
            yield Pass(standard[y0:y1, x0:x1])
    elif views == "10-map":
        yield Pass(standard, np.array(view_boxes(size, side, 5), np.float32))
    else:
        yield Pass(standard)
    for scale in SIX_SCALES if views == "multi-scale" else ():
        pixels = at_short_side(name, image, at_input_size(scale, side), settings.resample)
        yield Pass(pixels, np.array(_scale_boxes(pixels.shape[:2], side), np.float32))


def multi_scale_sides(settings: Preprocessing) -> list[int]:
    """The short side of each of the passes of "multi-scale"."""
    scaled = [at_input_size(scale, settings.input_size) for scale in SIX_SCALES]
    return 2 * [_standard_side(settings), *scaled]


def passes(name: str, image: Image.Image, views: Views, settings: Preprocessing) -> list[Pass]:
    """The passes that give 1, 10, 1, 10 or 96 + 2 views."""
    plain = list(_unflipped(name, image, views, settings))
    if views in ("crop", "full"):
        return plain
    # Each set of boxes is symmetric, so it serves the mirrored image too.
    return plain + [Pass(each.pixels[:, ::-1], each.boxes) for each in plain]
