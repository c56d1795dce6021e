"""The training images, each decoded once, and the few of them that are held out to calibrate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import (
    UnreadableImageError,
    attempt,
    image_digest,
    open_image,
    report_skipped,
)
from spp_jax.data.images.resizing import Size, size_of
from spp_jax.detect.learned.config import Framing
from spp_jax.detect.learned.tiles import tiles_of, whole_shape
from spp_jax.parallel import parallel_map
from spp_jax.progress import track
from spp_jax.settings import digest

HELD_OUT_SHARE, MOST_HELD_OUT_INPUTS = 0.15, 200
# The first stage is scored so many times before calibration, on so many of the held-out images.
CHECKS, CHECKED_IMAGES = 5, 32
_FEWEST_IMAGES_OF_A_CLASS = 2


@dataclass(frozen=True, eq=False)
class Surveyed:
    example: Example
    size: Size
    # Changes whenever the image or its objects do.
    content: str

    @property
    def classes(self) -> set[int]:
        return set(self.example.annotated.labels_to_find.tolist())


def survey(examples: Sequence[Example]) -> list[Surveyed]:
    """Unreadable images are skipped with a warning."""

    def look(example: Example) -> Surveyed:
        objects = example.annotated
        columns = (each.tolist() for each in (objects.boxes, objects.labels, objects.difficult))
        content = digest(image_digest(example.image), *columns)
        return Surveyed(example, size_of(open_image(example.image)), content)

    results = parallel_map(lambda example: attempt(look, example), examples)
    done = list(track(results, "reading images", len(examples)))
    report_skipped([each for each in done if isinstance(each, UnreadableImageError)], len(done))
    return [each for each in done if isinstance(each, Surveyed)]


def set_aside(
    images: Sequence[Surveyed], framing: Framing, seed: int
) -> tuple[list[Surveyed], list[Surveyed]]:
    """The images to start on, and those held out. No class loses more than a third of its own.

    Images of the commonest shapes go first, since each shape is a program to compile.
    """
    shapes = [whole_shape(image.size, framing.side) for image in images]
    usual, order = Counter(shapes), np.random.default_rng(seed).permutation(len(images)).tolist()
    counts = Counter(label for image in images for label in image.classes)
    spare = {label: min(n // 3, n - _FEWEST_IMAGES_OF_A_CLASS) for label, n in counts.items()}
    held, inputs, wanted = set[int](), 0, max(1, round(HELD_OUT_SHARE * len(images)))
    for index in sorted(order, key=lambda i: -usual[shapes[i]]):
        if len(held) == wanted or inputs >= MOST_HELD_OUT_INPUTS:
            break
        is_useful = held or images[index].classes  # Backgrounds alone calibrate nothing.
        if is_useful and all(spare[label] > 0 for label in images[index].classes):
            spare |= {label: spare[label] - 1 for label in images[index].classes}
            held.add(index)
            inputs += len(tiles_of(images[index].size, framing))
    return [each for i, each in enumerate(images) if i not in held], [
        images[i] for i in sorted(held)
    ]
