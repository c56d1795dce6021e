"""A sample of a dataset's annotations, drawn on their images."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import UnreadableImageError, open_image
from spp_jax.data.naming import image_stem
from spp_jax.progress import log
from spp_jax.viz.boxes import draw_boxes
from spp_jax.viz.drawings import free_path, save_picture
from spp_jax.viz.fonts import legible_names

SAMPLE_SIZE = 16
_MOST_CONSIDERED = 2_000
# Smaller images are enlarged, so that their captions fit.
_LEAST_LONG_SIDE = 400


def _labels(example: Example) -> set[int]:
    return set(example.shown if example.objects is None else example.objects.labels.tolist())


def varied_order(examples: Sequence[Example]) -> list[Example]:
    """A fixed random order, in which the first example of each class comes before the others."""
    indices = np.random.default_rng(0).permutation(len(examples))[:_MOST_CONSIDERED]
    first: list[Example] = []
    others: list[Example] = []
    seen: set[int] = set()
    for example in (examples[int(index)] for index in indices):
        (others if _labels(example) <= seen else first).append(example)
        seen |= _labels(example)
    return first + others


def draw_example(example: Example, classes: Sequence[str]) -> Image.Image:
    """The image with its boxes, or framed and captioned with its classes."""
    image, classes = open_image(example.image, warn=lambda _: None), legible_names(classes)
    zoom = -(-_LEAST_LONG_SIDE // max(image.size))
    image = image.resize((zoom * image.width, zoom * image.height))
    if (objects := example.objects) is None or example.labels is not None:
        frame = np.array([[0, 0, image.width - 1, image.height - 1]], np.float32)
        caption = ", ".join(classes[label] for label in example.shown) or "(no class)"
        return draw_boxes(image, frame, np.array(example.shown[:1] or [len(classes)]), [caption])
    crowd = np.zeros_like(objects.difficult) if objects.crowd is None else objects.crowd
    captions = [
        classes[label] + (" (crowd)" if is_crowd else " (difficult)" if is_difficult else "")
        for label, is_difficult, is_crowd in zip(
            objects.labels, objects.difficult, crowd, strict=True
        )
    ]
    return draw_boxes(image, zoom * objects.boxes, objects.labels, captions)


def save_sample(examples: Sequence[Example], classes: Sequence[str], folder: Path) -> list[Path]:
    """Draw some readable examples. The files are numbered, so none can pass for its original."""
    paths: list[Path] = []
    for example in varied_order(examples):
        try:
            picture = draw_example(example, classes)
        except UnreadableImageError:
            continue
        name = re.sub(r"[^\w.-]+", "_", image_stem(example.name))[-60:]
        paths.append(free_path(wanted := folder / f"{len(paths) + 1:02}-{name}.jpg"))
        save_picture(picture, paths[-1])
        if paths[-1] != wanted:
            log.info("%s is drawn as %s, since its name is taken", example.name, paths[-1])
        if len(paths) == SAMPLE_SIZE:
            break
    return paths
