"""Choosing the images that a page shows, and making their pictures."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple, TypeVar

from PIL import Image

from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import UnreadableImageError, attempt, open_image
from spp_jax.parallel import heavy_job_count, parallel_map
from spp_jax.progress import log, track
from spp_jax.viz.report.folder import ReportFolder

Made = TypeVar("Made")

# A page has this many images, unless it takes more to give every class one.
MOST_IMAGES = 400
_WORST_OVERALL = 100


class Picture(NamedTuple):
    address: str
    width: int
    height: int


def choose(
    worst: Sequence[int], needed: Iterable[int], groups: Iterable[Sequence[int]]
) -> list[int]:
    """The worst, those that are needed, and then each group's next worst in turn while room lasts.

    >>> choose([2, 0, 1], [1], [[0], [1, 2]])
    [2, 0, 1]
    """
    chosen = {*worst[:_WORST_OVERALL], *needed}
    for index in chain(chain.from_iterable(zip_longest(*groups)), worst):
        if len(chosen) >= MOST_IMAGES:
            break
        if index is not None:
            chosen.add(index)
    return [index for index in worst if index in chosen]


def add_picture(folder: ReportFolder, image: Image.Image, side: int) -> Picture:
    """Reduced to a long side of at most `side`."""
    if (scale := side / max(image.size)) < 1:
        size = max(1, round(scale * image.width)), max(1, round(scale * image.height))
        image = image.resize(size, Image.Resampling.BICUBIC, reducing_gap=2)
    return Picture(folder.add_picture(image), *image.size)


def from_images(
    make: Callable[[int, Image.Image], Made], examples: Sequence[Example], chosen: Sequence[int]
) -> list[Made]:
    """`make(index, image)` for each of the chosen examples that can be read."""

    def one(index: int) -> Made:
        return make(index, open_image(examples[index].image))

    made, results = [], parallel_map(lambda index: attempt(one, index), chosen, heavy_job_count())
    for result in track(results, "drawing", len(chosen)):
        if isinstance(result, UnreadableImageError):
            log.warning("%s; the report has no picture of it", result)
        else:
            made.append(result)
    return made


def file_name(example: Example) -> str:
    """Enough of its path to find it by, and no more, since reports are passed around."""
    if isinstance(example.image, str | os.PathLike):
        return "/".join(Path(example.image).parts[-2:])
    return example.name
