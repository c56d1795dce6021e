"""What the benchmark rows work on."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_image

import spp_jax
from spp_jax.data.files import expand_images
from spp_jax.data.images.decoding import open_image
from spp_jax.data.images.resizing import resize
from spp_jax.detect import ProposalConfig, Proposer
from spp_jax.errors import InputError
from spp_jax.models import paper_network
from spp_jax.models.weights import weights_of

SIZE_AT_688, WINDOWS = (688, 928), 2000


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@cache
def photograph_and_boxes(path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """A photograph at scale 688, and a random 2,000 of its selective-search boxes."""
    image = open_image(path) if path else Image.fromarray(load_sample_image("china.jpg"))
    pixels = resize(image, SIZE_AT_688)
    boxes = Proposer(ProposalConfig(max_windows=10 * WINDOWS, side=800))(pixels)
    if len(boxes) < WINDOWS:
        raise InputError(f"--image gives only {len(boxes)} windows, and {WINDOWS} are needed")
    return pixels, np.random.default_rng(0).permutation(boxes)[:WINDOWS]


def map_and_windows(path: Path | None) -> dict[str, Any]:
    _, boxes = photograph_and_boxes(path)
    geometry = spp_jax.Geometry((spp_jax.SlidingWindow(1, 16),))
    return {"map": noise(43, 59, 256), "windows": spp_jax.project_boxes(boxes, geometry, (43, 59))}


def zf5_batch() -> dict[str, Any]:
    backbone = paper_network("zf5", [], init="he").backbone
    return weights_of({"backbone": backbone}) | {"images": 20 * noise(32, 224, 224, 3)}


def zf5_detection(path: Path | None) -> dict[str, Any]:
    """Random weights: the time does not depend on them."""
    pixels, boxes = photograph_and_boxes(path)
    network = paper_network("zf5", list(map(str, range(20))), init="he")
    geometry = network.map_spec().geometry
    windows = spp_jax.project_boxes(boxes, geometry, geometry.output_size(np.array(SIZE_AT_688)))
    extras = {
        "image": pixels,
        "boxes": boxes,
        "windows": windows,
        "regressors": noise(12800, 80) / 100,
    }
    return weights_of(network) | extras


def lite0_files(folder: Path, count: int = 1000) -> dict[str, Any]:
    files = expand_images([folder])
    chosen = np.random.default_rng(0).permutation(len(files))[:count]
    network = spp_jax.load("efficientnet-lite0")
    strides = [block.spec.window.stride for block in network.backbone.blocks]
    return weights_of(network) | {"files": [str(files[i]) for i in chosen], "strides": strides}
