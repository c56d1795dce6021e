"""Resizing and cropping. Sizes are `(height, width)`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.data.limits import MAX_RESIZED_PIXELS

if TYPE_CHECKING:
    from spp_jax.shapes import Host, UInt8

Size = tuple[int, int]
# The paper crops 224 pixels from a short side of 256.
PAPER_CROP, PAPER_SHORT_SIDE = 224, 256


def at_input_size(paper_pixels: int, input_size: int) -> int:
    """A length from the paper, for a network whose crops are `input_size` and not 224."""
    return round(paper_pixels * input_size / PAPER_CROP)


def size_of(image: Image.Image) -> Size:
    return image.height, image.width


def with_short_side(size: Size, short_side: int) -> Size:
    factor = short_side / min(size)
    return round(size[0] * factor), round(size[1] * factor)


def require_resizable(name: str, size: Size) -> None:
    if size[0] * size[1] > MAX_RESIZED_PIXELS:
        raise UnreadableImageError(
            f"{name}: resized, it would be {size[1]}x{size[0]}, over the limit of "
            f"{MAX_RESIZED_PIXELS:,} pixels"
        )


def resize(
    image: Image.Image, size: Size, resample: str = "bilinear", box: Sequence[float] | None = None
) -> UInt8[Host, "H W 3"]:
    """Resize the image, or a box inside it, with antialiasing."""
    region = None if box is None else (box[0], box[1], box[2], box[3])
    return np.asarray(image.resize(size[::-1], Image.Resampling[resample.upper()], region))


def at_short_side(name: str, image: Image.Image, side: int, resample: str) -> UInt8[Host, "H W 3"]:
    size = with_short_side(size_of(image), side)
    require_resizable(name, size)
    return resize(image, size, resample)


def centre_crop(
    image: Image.Image, short_side: int, side: int, resample: str = "bilinear"
) -> UInt8[Host, "side side 3"]:
    """The rest of the image, which may be very long, is never resized."""
    size = with_short_side(size_of(image), short_side)
    return crop_resized(image, size, view_boxes(size, side, 1)[0], resample)


def crop_resized(
    image: Image.Image, resized: Size, box: Sequence[int], resample: str = "bilinear"
) -> UInt8[Host, "H W 3"]:
    """A box of the image as resized to `resized`, without resizing the rest."""
    x0, y0, x1, y1 = map(int, box)
    (height, width), (rows, cols) = size_of(image), resized
    source = (x0 * width / cols, y0 * height / rows, x1 * width / cols, y1 * height / rows)
    return resize(image, (y1 - y0, x1 - x0), resample, source)


def view_boxes(size: Size, side: int, count: int) -> list[tuple[int, int, int, int]]:
    """Squares at the centre (`count` 1), the corners too (5), and the sides' middles too (9)."""
    xs, ys = ((0, (length - side) // 2, length - side) for length in size[::-1])
    places = ((1, 1), (0, 0), (2, 0), (0, 2), (2, 2), (1, 0), (0, 1), (2, 1), (1, 2))[:count]
    return [(xs[i], ys[j], xs[i] + side, ys[j] + side) for i, j in places]
