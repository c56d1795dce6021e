"""Putting an image of any shape into an exported model's one input."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from spp_jax.data.images.resizing import Size, resize, size_of
from spp_jax.detect.learned.tiles import Tile, tiles_of
from spp_jax.export.facts import Facts
from spp_jax.shapes import Float, Host, UInt8

# What YOLO's clients pad with.
LETTERBOX_GREY = 114


@dataclass(frozen=True)
class Letterbox:
    """A tile's content in the middle of an input of the tile's `shape`."""

    tile: Tile

    @property
    def _corner(self) -> tuple[int, int]:
        (height, width), (rows, cols) = self.tile.shape, self.tile.content
        return (width - cols) // 2, (height - rows) // 2

    def pixels(self, image: Image.Image) -> UInt8[Host, "H W 3"]:
        (left, top), (rows, cols) = self._corner, self.tile.content
        canvas = np.full((*self.tile.shape, 3), LETTERBOX_GREY, np.uint8)
        canvas[top : top + rows, left : left + cols] = resize(
            image, (rows, cols), box=self.tile.region
        )
        return canvas

    def to_image(self, boxes: Float[Host, "N 4"]) -> Float[Host, "N 4"]:
        return self.tile.to_image(boxes - np.tile(self._corner, 2)[None])


def letterboxes(size: Size, facts: Facts) -> list[Letterbox]:
    """A detector's inputs for an image of `size`. The whole image comes first, if it is shown."""
    framing, zoom = facts.detecting.framing, min(np.divide(facts.size, size))
    content = max(1, round(size[0] * zoom)), max(1, round(size[1] * zoom))
    tiles = [Tile((0, 0, size[1], size[0]), content, facts.size)] if framing.whole else []
    if framing.tile_zoom:
        parts = tiles_of(size, replace(framing, whole=False))
        tiles += [replace(tile, shape=facts.size) for tile in parts]
    return [*map(Letterbox, tiles)]


def viewed(image: Image.Image, facts: Facts) -> UInt8[Host, "H W 3"]:
    """A classifier's input."""
    crop, resample = facts.viewing.crop, facts.viewing.resample
    if crop is None:
        return resize(image, facts.size, resample)
    whole = np.array(size_of(image))
    part = np.multiply(facts.size, crop * min(whole / facts.size))
    (top, left), (bottom, right) = (
        np.maximum(whole - part, 0) / 2,
        np.minimum((whole + part) / 2, whole),
    )
    return resize(image, facts.size, resample, (left, top, right, bottom))


def inputs_for(image: Image.Image, facts: Facts) -> list[UInt8[Host, "H W 3"]]:
    if facts.task != "detect":
        return [viewed(image, facts)]
    return [each.pixels(image) for each in letterboxes(size_of(image), facts)]
