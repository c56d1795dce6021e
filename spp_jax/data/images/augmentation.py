"""Training crops (section 3.1) and the colour statistics that go with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from spp_jax.data.images.decoding import UnreadableImageError, open_image
from spp_jax.data.images.resizing import crop_resized, resize, size_of, view_boxes, with_short_side
from spp_jax.errors import InputError
from spp_jax.ops.boxes import box_area, box_intersection
from spp_jax.parallel import parallel_map
from spp_jax.progress import track
from spp_jax.shapes import Float, Host, UInt8

if TYPE_CHECKING:
    from spp_jax.data.dataset import Example

COLOUR_NOISE_DEVIATION = 0.1
MIN_OBJECT_OVERLAP = 0.5
_OBJECT_CROP_TRIES = 64


@dataclass(frozen=True)
class Cropping:
    side: int = 224
    short_side: int = 256
    # Section 4.5: crop at random near the example's one object, not at the centre and corners.
    on_object: bool = False
    resample: str = "bilinear"


def object_crop_box(
    target: Float[Host, "4"], size: tuple[int, int], side: int, random: np.random.Generator | None
) -> Sequence[int]:
    """A square that holds half of `target` or is half filled by it. Unrandomised, it is centred."""
    slack = np.array(size[::-1]) - side
    corners = np.clip((target[:2] + target[2:] - side) / 2, 0, slack).astype(int)[None]
    if random is not None:
        corners = np.concatenate(
            [random.integers(slack + 1, size=(_OBJECT_CROP_TRIES, 2)), corners]
        )
    boxes = np.concatenate([corners, corners + side], axis=1)
    overlap = box_intersection(boxes, target[None])[:, 0] / min(box_area(target), side**2)
    # The centred square comes last, for a thin object of which no square holds half.
    return boxes[np.argmax(np.append(overlap[:-1] >= MIN_OBJECT_OVERLAP, True))].tolist()


def crop(
    example: Example, cropping: Cropping, size: int, random: np.random.Generator | None
) -> UInt8[Host, "size size 3"]:
    """A random, perhaps mirrored, crop; or the centre one. Other sizes are that crop resized."""
    image = open_image(example.image)
    resized = with_short_side(size_of(image), cropping.short_side)
    if cropping.on_object:
        target = example.annotated.boxes[0] * cropping.short_side / min(image.size)
        box = object_crop_box(target, resized, cropping.side, random)
    else:
        box = view_boxes(resized, cropping.side, 5)[0 if random is None else random.integers(5)]
    pixels = crop_resized(image, resized, box, cropping.resample)
    if size != cropping.side:
        pixels = resize(Image.fromarray(pixels), (size, size), cropping.resample)
    return pixels[:, ::-1] if random is not None and random.random() < 0.5 else pixels


def jittered_square(
    image: Image.Image,
    side: int,
    random: np.random.Generator,
    *,
    is_whole: bool = False,
    mirror: bool = True,
    resample: str = "bilinear",
) -> UInt8[Host, "side side 3"]:
    """A random box, resized to a square: most of the short side each way, or of the whole."""
    size = np.array(image.size)
    spans = (
        size * random.uniform(0.85, 1, 2) if is_whole else size.min() * random.uniform(0.7, 1, 2)
    )
    corner = (size - spans) * random.random(2)
    pixels = resize(image, (side, side), resample, (*corner, *np.minimum(corner + spans, size)))
    return pixels[:, ::-1] if mirror and random.random() < 0.5 else pixels


@dataclass(frozen=True, eq=False)
class ColourStatistics:
    mean_image: Float[Host, "side side 3"]
    # Columns are the principal axes of RGB, each scaled to its deviation in pixel values.
    components: Float[Host, "3 3"]


def colour_statistics(
    examples: Sequence[Example], cropping: Cropping, most: int = 10_000
) -> ColourStatistics:
    """Measured on the centre crops of at most `most` evenly spaced examples."""

    def centre(index: int) -> np.ndarray | None:
        try:
            return crop(examples[index], cropping, cropping.side, None)
        except UnreadableImageError:
            return None

    chosen = range(0, len(examples), -(-len(examples) // most))
    total, moments, count = np.zeros((cropping.side, cropping.side, 3)), np.zeros((3, 3)), 0
    for pixels in track(parallel_map(centre, chosen), "colour statistics", len(chosen)):
        if pixels is not None:
            colours = pixels[::4, ::4].reshape(-1, 3).astype(np.float64)
            total += pixels
            moments += colours.T @ colours / len(colours)
            count += 1
    if not count:
        raise InputError("none of the training images can be read; spp inspect says why")
    mean = total[::4, ::4].mean(axis=(0, 1)) / count
    variances, axes = np.linalg.eigh(moments / count - np.outer(mean, mean))
    components = axes * np.sqrt(variances.clip(0))
    return ColourStatistics((total / count).astype(np.float32), components.astype(np.float32))


def colour_noise(components: Float[Host, "3 3"], random: np.random.Generator) -> Float[Host, "3"]:
    """Krizhevsky's lighting noise: one RGB offset for a whole image."""
    return (components @ random.normal(0, COLOUR_NOISE_DEVIATION, 3)).astype(np.float32)
