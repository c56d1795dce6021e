"""Candidate windows for an image: repeatable, and cached on request."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from spp_jax.cache.arrays import ArrayCache, Arrays
from spp_jax.data.files import read_bytes
from spp_jax.data.images.decoding import ImageSource, image_digest, image_name, open_image
from spp_jax.data.images.resizing import Size, resize, size_of
from spp_jax.data.limits import MAX_TEXT_BYTES
from spp_jax.detect.config import Method, ProposalConfig
from spp_jax.detect.paper.opencv import edge_boxes, selective_search
from spp_jax.detect.paper.proposal_files import image_key, read_proposal_files
from spp_jax.errors import InputError
from spp_jax.ops.boxes import box_area, clip_boxes
from spp_jax.shapes import Float, Host

# At this step, in sides, an object of a grid's shape has a window at an IoU above 0.5.
_GRID_STEP = 1 / 3
_MOST_WINDOWS_PER_SHAPE = 400
_SMALLEST_SIDE = 8
_BOTH: tuple[Method, ...] = ("selective-search", "edge-boxes")


def grid_boxes(size: Size, shapes: Sequence[tuple[float, float]]) -> Float[Host, "N 4"]:
    extent, grids = np.array(size[::-1]), [np.zeros((0, 4))]
    for shape in shapes:
        sides = np.minimum(np.array(shape) * min(size), extent)
        counts = (extent - sides) / (sides * _GRID_STEP) + 1
        counts = np.ceil(counts * min(1, math.sqrt(_MOST_WINDOWS_PER_SHAPE / counts.prod())))
        starts = (np.linspace(0, extent[i] - sides[i], int(counts[i])) for i in (0, 1))
        corners = np.stack(np.meshgrid(*starts), axis=-1).reshape(-1, 2)
        grids.append(np.concatenate([corners, corners + sides], axis=1))
    return np.concatenate(grids).astype(np.float32)


def _search(image: Image.Image, config: ProposalConfig) -> Float[Host, "N 4"]:
    factor = min(1, config.side / math.sqrt(image.width * image.height))
    height, width = (round(side * factor) for side in size_of(image))
    found = [np.array([[0, 0, width, height]], np.float32)]
    if min(height, width) < _SMALLEST_SIDE:
        return np.array([[0, 0, *image.size]], np.float32)
    pixels = resize(image, (height, width))
    if config.method == "selective-search":
        found.append(selective_search(pixels, config.max_windows))
    else:
        found.append(edge_boxes(pixels, config.max_windows, config.edge_model))
    growth = np.array(2 * [image.width / width, image.height / height], np.float32)
    return np.concatenate(found) * growth


class Proposer:
    """Proposes with `config`, or looks an image up by its name in `files`."""

    def __init__(
        self,
        config: ProposalConfig = ProposalConfig(),
        files: Iterable[str | os.PathLike[str]] = (),
    ) -> None:
        self.config, self.files = config, tuple(map(str, files))
        self._imported = read_proposal_files(self.files)
        model = read_bytes(Path(config.edge_model), MAX_TEXT_BYTES) if config.edge_model else b""
        settings = config.max_windows, config.side, hashlib.sha256(model).hexdigest()
        self._caches = {
            method: ArrayCache.of("proposals", method, *settings)
            for method in (_BOTH if config.method == "both" else [config.method])
        }

    def __call__(self, source: ImageSource, *, cache: bool = False) -> Float[Host, "N 4"]:
        """Distinct boxes inside the image, in a fixed order."""
        image = open_image(source)
        if self.files:
            boxes = self._look_up(image_name(source))
        else:
            key = image_digest(source) if cache else None
            boxes = np.concatenate([self._by(method, image, key) for method in self._caches])
        boxes = np.concatenate([boxes, grid_boxes(size_of(image), self.config.grid_shapes)])
        boxes = clip_boxes(boxes, size_of(image))
        return np.unique(boxes[box_area(boxes) > 0], axis=0)

    def _by(self, method: Method, image: Image.Image, key: str | None) -> Float[Host, "N 4"]:
        def search() -> Arrays:
            return {"boxes": _search(image, replace(self.config, method=method))}

        return (self._caches[method].fetch(key, search) if key else search())["boxes"]

    def _look_up(self, name: str) -> np.ndarray:
        # A demo or TFDS image is called by its dataset, a space, and its own name.
        for key in (image_key(name), name.rpartition(" ")[2]):
            if key in self._imported:
                return self._imported[key]
        raise InputError(f"{', '.join(self.files)}: no proposals for {name}")
