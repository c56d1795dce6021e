"""Cutting an image into inputs of a few fixed shapes, and putting their detections together."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from PIL import Image

from spp_jax.data.images.resizing import Size, resize
from spp_jax.detect.learned.config import Framing
from spp_jax.shapes import Bool, Float, Host, UInt8

GREY = 127
_STRIDE = 32
# An image is stretched, by 15% at most, to the nearest shape. That wastes nothing on padding.
_ASPECT_STEP, _MOST_ASPECT_STEPS = 4 / 3, 7
# In a tile's pixels: how far a box may miss a boundary and count as on it.
_SLACK = 4
_EVERYWHERE = (-math.inf, -math.inf, math.inf, math.inf)


@dataclass(frozen=True)
class Tile:
    """`region` of an image, resized to `content` and padded to `shape`."""

    region: tuple[float, float, float, float]
    content: Size
    shape: Size
    # It answers for the objects whose centres lie here, in the image's pixels.
    core: tuple[float, float, float, float] = _EVERYWHERE

    def pixels(self, image: Image.Image) -> UInt8[Host, "H W 3"]:
        canvas = np.full((*self.shape, 3), GREY, np.uint8)
        canvas[: self.content[0], : self.content[1]] = resize(image, self.content, box=self.region)
        return canvas

    @property
    def _placement(self) -> tuple[Float[Host, "4"], Float[Host, "4"]]:
        corner, far = np.reshape(self.region, (2, 2))
        return np.tile((far - corner) / self.content[::-1], 2), np.tile(corner, 2)

    def to_image(self, boxes: Float[Host, "N 4"]) -> Float[Host, "N 4"]:
        step, corner = self._placement
        return np.clip(boxes * step + corner, corner, np.tile(self.region[2:], 2))

    def from_image(self, boxes: Float[Host, "N 4"]) -> Float[Host, "N 4"]:
        step, corner = self._placement
        return ((boxes - corner) / step).astype(np.float32)


def whole_shape(size: Size, side: int) -> Size:
    """The shape of about `side` squared pixels that is most like `size`.

    >>> [whole_shape(size, 448) for size in ((375, 500), (333, 500), (90, 100), (1920, 1080))]
    [(384, 512), (384, 512), (448, 448), (608, 320)]
    """
    steps = round(math.log(size[1] / size[0], _ASPECT_STEP))
    stretch = _ASPECT_STEP ** (max(-_MOST_ASPECT_STEPS, min(steps, _MOST_ASPECT_STEPS)) / 2)
    rows, cols = (max(2, round(length / _STRIDE)) for length in (side / stretch, side * stretch))
    return rows * _STRIDE, cols * _STRIDE


def _spans(length: int, tile: float, overlap: float) -> list[tuple[float, float, float, float]]:
    """Each tile's start and end along one axis, then its core's."""
    count = max(1, math.ceil((length - overlap) / (tile - overlap) - 1e-6))
    starts = np.linspace(0, max(length - tile, 0), count).tolist()
    cuts = [-math.inf, *((a + b + tile) / 2 for a, b in pairwise(starts)), math.inf]
    return [
        (x, min(x + tile, length), *core) for x, core in zip(starts, pairwise(cuts), strict=True)
    ]


def tiles_of(size: Size, framing: Framing) -> list[Tile]:
    """The whole image comes first, if it is shown."""
    shape, zoom, side = whole_shape(size, framing.side), framing.tile_zoom, framing.side
    tiles = [Tile((0, 0, size[1], size[0]), shape, shape)] if framing.whole else []
    if zoom:
        spans = (_spans(length, side / zoom, framing.tile_overlap / zoom) for length in size)
        for (y0, y1, top, bottom), (x0, x1, left, right) in product(*spans):
            content = max(1, round((y1 - y0) * zoom)), max(1, round((x1 - x0) * zoom))
            tiles.append(Tile((x0, y0, x1, y1), content, (side, side), (left, top, right, bottom)))
    return tiles


def answers_for(
    tile: Tile, is_whole: bool, boxes: Float[Host, "N 4"], framing: Framing
) -> Bool[Host, "N"]:
    """Which of a tile's boxes, in the image's pixels, no other tile sees better."""
    if not framing.tile_zoom:
        return np.ones(len(boxes), bool)
    if is_whole:
        longest = (boxes[:, 2:] - boxes[:, :2]).max(axis=1)
        return longest * framing.tile_zoom > 0.75 * framing.tile_overlap
    slack, core = _SLACK / framing.tile_zoom, np.array(tile.core)
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    is_own = ((centres >= core[:2] - slack) & (centres <= core[2:] + slack)).all(axis=1)
    is_cut = (np.isfinite(core) & (np.abs(boxes - tile.region) < slack)).any(axis=1)
    return is_own & ~(is_cut & framing.whole)
