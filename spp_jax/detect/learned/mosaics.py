"""Training inputs: squares filled with rescaled, recoloured and mirrored parts of a few images."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Objects
from spp_jax.detect.learned.config import Framing, LearnedConfig
from spp_jax.detect.learned.neighbours import with_neighbour
from spp_jax.detect.learned.tiles import GREY
from spp_jax.ops.boxes import box_area, clip_boxes
from spp_jax.shapes import Float, Host, UInt8

Annotated = tuple[Image.Image, Objects]

# Larger ones would teach no more for each pixel, and would not fit in a CPU's cache.
_LARGEST_MOSAIC = 448
# Reducing is favoured, since it puts more objects in a mosaic. These are powers of the range.
_ZOOMS, _STRETCHES = (-1.2, 0.8), (-0.22, 0.22)
_THINNEST_PART = 32
# An object with less than this in view, or thinner than this in pixels, is neither right nor wrong.
_LEAST_VISIBLE, _THINNEST_BOX = 0.6, 2
# Tiles of sparse scenes would be nearly all background.
_SHARE_ON_OBJECTS, _SHARE_WHOLE = 0.75, 0.25
_ROOM_FOR_NEIGHBOURS = 0.8
_LUMA = np.array([0.299, 0.587, 0.114])


def mosaic_side(framing: Framing) -> int:
    return min(framing.side, _LARGEST_MOSAIC)


def _recoloured(image: Image.Image, random: np.random.Generator) -> Image.Image:
    saturation, contrast, brightness = np.exp(random.uniform(-1, 1, 3) * [0.4, 0.25, 0.25])
    gains = brightness * np.exp(random.uniform(-0.06, 0.06, (3, 1)))
    mixing = contrast * (saturation * np.eye(3) + (1 - saturation) * _LUMA[None])
    matrix = gains * np.column_stack([mixing, np.full(3, GREY * (1 - contrast))])
    return image.convert("RGB", tuple(matrix.ravel()))


def _zoom(
    size: Sequence[int], config: LearnedConfig, random: np.random.Generator
) -> Float[Host, "2"]:
    framing = config.framing
    usual = framing.side / math.sqrt(size[0] * size[1])
    if framing.tile_zoom and not (framing.whole and random.random() < _SHARE_WHOLE):
        usual = framing.tile_zoom
    powers = random.uniform(*_ZOOMS) + random.uniform(*_STRETCHES) * np.array([1, -1])
    return config.zoom_range**powers * usual


def _part(
    source: Annotated,
    room: Sequence[int],
    config: LearnedConfig,
    scale: float,
    random: np.random.Generator,
) -> Annotated:
    """As much of a resized image as fits in `room = (width, height)`."""
    image, objects = source
    zoom = scale * _zoom(image.size, config, random)
    size = np.clip((zoom * image.size).astype(int), 1, room)
    extent = np.minimum(size / zoom, image.size)
    corner = random.random(2) * (image.size - extent)
    if len(objects.labels) and random.random() < _SHARE_ON_OBJECTS:
        # Rare classes get as many turns as common ones.
        chances = 1 / np.bincount(objects.labels)[objects.labels]
        box = random.choice(objects.boxes, p=chances / chances.sum())
        # Anywhere that keeps it in view, or that it fills.
        corner = box[:2] + random.random(2) * (box[2:] - box[:2] - extent)
        corner = np.clip(corner, 0, image.size - extent)
    region = (*corner.tolist(), *np.minimum(corner + extent, image.size).tolist())
    part = _recoloured(image.resize(size.tolist(), Image.Resampling.BILINEAR, region), random)
    whole = ((objects.boxes - np.tile(corner, 2)) * np.tile(size / extent, 2)).astype(np.float32)
    boxes = clip_boxes(whole, size[::-1])
    is_unsure = box_area(boxes) < _LEAST_VISIBLE * box_area(whole)
    is_unsure |= (boxes[:, 2:] - boxes[:, :2]).min(axis=1) < _THINNEST_BOX
    if config.mirror and random.random() < 0.5:
        part = part.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
        boxes[:, [0, 2]] = size[0] - boxes[:, [2, 0]]
    seen = box_area(boxes) > 0
    return part, Objects(boxes[seen], objects.labels[seen], (objects.difficult | is_unsure)[seen])


def _filled(
    sources: Sequence[Annotated], config: LearnedConfig, scale: float, random: np.random.Generator
) -> tuple[UInt8[Host, "side side 3"], Objects]:
    """The first source takes all the room that it can, and the others fill what is left."""
    side = mosaic_side(config.framing)
    canvas, turns = np.full((side, side, 3), GREY, np.uint8), cycle(sources)

    def fill(x: int, y: int, width: int, height: int) -> Iterator[Objects]:
        if min(width, height) < _THINNEST_PART:
            return
        part, objects = _part(next(turns), (width, height), config, scale, random)
        spare_x, spare_y = width - part.width, height - part.height
        is_right, is_low = random.integers(2, size=2).tolist()
        left, top = x + is_right * spare_x, y + is_low * spare_y
        canvas[top : top + part.height, left : left + part.width] = np.asarray(part)
        boxes = objects.boxes + np.array(2 * [left, top], np.float32)
        yield Objects(boxes, objects.labels, objects.difficult)
        beside, beyond = x + (1 - is_right) * part.width, y + (1 - is_low) * part.height
        if spare_x > spare_y:
            yield from fill(beside, y, spare_x, height)
            yield from fill(left, beyond, part.width, spare_y)
        else:
            yield from fill(x, beyond, width, spare_y)
            yield from fill(beside, top, spare_x, part.height)

    parts = [(each.boxes, each.labels, each.difficult) for each in fill(0, 0, side, side)]
    boxes, labels, difficult = map(np.concatenate, zip(*parts, strict=True))
    return canvas, Objects(boxes, labels, difficult)


def mosaic(
    sources: Sequence[Annotated], config: LearnedConfig, random: np.random.Generator
) -> tuple[UInt8[Host, "side side 3"], Objects]:
    if not config.neighbours or random.random() >= config.neighbours:
        return _filled(sources, config, 1, random)
    pixels, objects = _filled(sources, config, _ROOM_FOR_NEIGHBOURS, random)
    return with_neighbour(pixels, objects, *sources[int(random.integers(len(sources)))], random)
