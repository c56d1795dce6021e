"""A dataset that needs no download: scikit-learn's handwritten digits on its two photographs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Dataset, Example, LazyExamples, Objects, Task, chain
from spp_jax.data.images.decoding import Deferred

if TYPE_CHECKING:
    from spp_jax.shapes import Host, UInt8

DEMO = "demo"
NOTICE = (
    "This is the demo (handwritten digits pasted on two photographs), not ImageNet. "
    "For ImageNet, pass --data /path/to/imagenet or --data tfds:imagenet2012."
)
# Every fifth digit goes to validation, so that no handwriting sample is in both splits.
_VALIDATION_STRIDE = 5
_DETECTION_SCENES = {"train": 120, "val": 40}


@dataclass(frozen=True)
class _Scene:
    size: tuple[int, int]
    digits: tuple[int, ...]
    boxes: tuple[tuple[int, int, int, int], ...]
    seed: int


@cache
def _materials() -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    from sklearn.datasets import load_digits, load_sample_images

    digits = load_digits()
    return digits.images, digits.target, load_sample_images().images


def digits_of(split: str) -> np.ndarray:
    indices = np.arange(len(_materials()[1]))
    return indices[(indices % _VALIDATION_STRIDE == 0) == (split == "val")]


def _paint(scene: _Scene) -> UInt8[Host, "H W 3"]:
    (glyphs, _, photos), random = _materials(), np.random.default_rng(scene.seed)
    photo, (height, width) = photos[random.integers(len(photos))], scene.size
    top, left = (random.integers(photo.shape[i] - scene.size[i] + 1) for i in (0, 1))
    # Dimmed, so that light ink shows on any part of it.
    canvas = Image.fromarray(photo[top : top + height, left : left + width] // 3)
    for digit, (x0, y0, x1, y1) in zip(scene.digits, scene.boxes, strict=True):
        glyph = Image.fromarray((glyphs[digit] * 255 / 16).astype(np.uint8))
        mask = glyph.crop(glyph.getbbox()).resize((x1 - x0, y1 - y0), Image.Resampling.BICUBIC)
        canvas.paste(tuple(random.integers(190, 256, 3).tolist()), (x0, y0), mask)
    return np.asarray(canvas)


def _one_digit(split: str, index: int) -> _Scene:
    digit = int(digits_of(split)[index])
    random = np.random.default_rng(digit)
    size = (256, int(random.integers(256, 321)))[:: random.choice([1, -1])]
    height = int(random.integers(130, 191))
    width = height * 3 // 4
    x, y = ((np.array(size[::-1]) - (width, height)) // 2 + random.integers(-16, 17, 2)).tolist()
    return _Scene((size[0], size[1]), (digit,), ((x, y, x + width, y + height),), digit)


def _several_digits(split: str, index: int) -> _Scene:
    random, size = np.random.default_rng([index, split == "val"]), (256, 352)
    boxes = np.zeros((0, 4), int)
    for height in random.integers(64, 141, 6):
        sides = np.array([height * 3 // 4, height])
        corner = random.integers(np.array(size[::-1]) - sides)
        box = np.concatenate([corner, corner + sides])[None]
        overlaps = ((box[:, :2] < boxes[:, 2:]) & (boxes[:, :2] < box[:, 2:])).all(axis=1)
        if len(boxes) < 3 and not overlaps.any():
            boxes = np.concatenate([boxes, box])
    digits = tuple(random.choice(digits_of(split), len(boxes)).tolist())
    return _Scene(size, digits, tuple(map(tuple, boxes.tolist())), int(random.integers(2**31)))


def _example(task: Task, split: str, index: int) -> Example:
    scene = (_one_digit if task == "classification" else _several_digits)(split, index)
    labels, name = _materials()[1][list(scene.digits)].astype(np.int32), f"{split}-{index}"
    objects = Objects(np.array(scene.boxes, np.float32), labels, np.zeros(len(labels), bool))
    label = int(labels[0]) if task == "classification" else -1
    return Example(name, Deferred(f"{DEMO} {name}", partial(_paint, scene)), label, objects)


def read_demo(task: Task) -> Dataset:
    """One large digit per scene to classify, or up to three to detect."""
    splits = {
        split: LazyExamples(
            len(digits_of(split)) if task == "classification" else scenes,
            partial(_example, task, split),
        )
        for split, scenes in _DETECTION_SCENES.items()
    }
    return Dataset(
        DEMO, task, tuple("0123456789"), chain(list(splits.values())), splits, format=DEMO
    )
