"""What the benchmark rows work on."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from functools import cache
from importlib import resources
from itertools import cycle, islice
from pathlib import Path

import jax
import numpy as np
from numpy.typing import ArrayLike

import spp_jax
from spp_jax.data.images.decoding import open_image
from spp_jax.data.images.resizing import Size, resize, size_of
from spp_jax.data.sources import open_dataset
from spp_jax.detect import ProposalConfig, Proposer
from spp_jax.detect.learned.tiles import whole_shape
from spp_jax.errors import InputError
from spp_jax.models import paper_network
from spp_jax.models.backbones.efficientnet import EfficientNetLite
from spp_jax.models.backbones.resnet import ResNet
from spp_jax.models.names import SPPNET_VOC
from spp_jax.models.network import Network
from spp_jax.models.weights import weights_of
from spp_jax.ops.cpu.winograd import OF_INPUT, OF_KERNEL, OF_OUTPUT
from spp_jax.settings import to_json

SIZE_AT_688, WINDOWS = (688, 928), 2000
# The windows that the R-CNN baseline is timed on, and the photographs that a detector is.
WARPED_WINDOWS, PHOTOGRAPHS = 60, 12
_SVD_RANKS = (1024, 256)
_LANDSCAPE = (384, 512)

Inputs = dict[str, ArrayLike]


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def photograph(path: Path | None) -> Path:
    """By default, one that scikit-learn bundles."""
    return path or Path(str(resources.files("sklearn") / "datasets" / "images" / "china.jpg"))


@cache
def photograph_and_boxes(path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """A photograph at scale 688, and its selective-search boxes in a random order."""
    pixels = resize(open_image(photograph(path)), SIZE_AT_688)
    boxes = Proposer(ProposalConfig(max_windows=10 * WINDOWS, side=800))(pixels)
    return pixels, np.random.default_rng(0).permutation(boxes)


def _enough(windows: np.ndarray) -> np.ndarray:
    if len(windows) < WINDOWS:
        raise InputError(f"--image gives only {len(windows)} windows, and {WINDOWS} are needed")
    return windows[:WINDOWS]


def map_and_windows(path: Path | None) -> Inputs:
    """No window comes twice, so that neither side could gain by dropping one."""
    geometry = spp_jax.Geometry((spp_jax.SlidingWindow(1, 16),))
    windows = spp_jax.project_boxes(photograph_and_boxes(path)[1], geometry, (43, 59))
    distinct = np.random.default_rng(0).permutation(np.unique(windows, axis=0))
    return {"map": noise(43, 59, 256), "windows": _enough(distinct)}


@cache
def _zf5() -> Network:
    """Random weights, as the time does not depend on them. NumPy's need no compiling."""
    shapes = jax.eval_shape(lambda: paper_network("zf5", list(map(str, range(20)))))
    return jax.tree.map(lambda leaf: _kernel(*leaf.shape), shapes)


def _kernel(*shape: int) -> np.ndarray:
    gain = math.sqrt(2 / math.prod(shape[:-1])) if len(shape) > 1 else 0.01
    return np.float32(gain) * noise(*shape)


def _zf5_backbone() -> Inputs:
    return {**weights_of({"backbone": _zf5().backbone})}


def zf5_batch() -> Inputs:
    return _zf5_backbone() | {"images": 20 * noise(32, 224, 224, 3)}


def zf5_windows(path: Path | None) -> Inputs:
    pixels, boxes = photograph_and_boxes(path)
    boxes, geometry = _enough(boxes), _zf5().map_spec().geometry
    windows = spp_jax.project_boxes(boxes, geometry, geometry.output_size(np.array(SIZE_AT_688)))
    return _zf5_backbone() | {"image": pixels, "boxes": boxes, "windows": windows}


def zf5_detection(path: Path | None) -> Inputs:
    head = weights_of({"head": _zf5().head})
    return {**zf5_windows(path), **head, "regressors": noise(12800, 80) / 100}


def zf5_compressed(path: Path | None) -> Inputs:
    """fc6 and fc7 as two factors each, of the ranks that `Detector.compressed` gives them."""
    arrays = zf5_detection(path)
    for index, rank in enumerate(_SVD_RANKS):
        name = f"head.hidden.{index}"
        rows, cols = np.shape(arrays[f"{name}.kernel"])
        arrays |= {f"{name}.basis": _kernel(rows, rank), f"{name}.kernel": _kernel(rank, cols)}
    return arrays


def _lite(network: Network) -> Inputs:
    assert isinstance(network.backbone, EfficientNetLite)
    strides = [block.spec.window.stride for block in network.backbone.blocks]
    return {**weights_of(network), "strides": strides}


def _for_the_peer(network: Network) -> Inputs:
    backbone, settings = network.backbone, network.preprocessing
    if isinstance(backbone, EfficientNetLite):
        return _lite(network)
    arrays: Inputs = {**weights_of(network), "mean": settings.mean, "deviation": settings.deviation}
    if isinstance(backbone, ResNet):
        arrays["strides"] = [block.stride for block in backbone.blocks]
        arrays["winograd.input"], arrays["winograd.kernel"] = OF_INPUT, OF_KERNEL
        arrays["winograd.output"] = OF_OUTPUT
    return arrays


def pretrained_batch(
    name: str, path: Path | None, size: Size, count: int, batch_sizes: Sequence[int]
) -> Inputs:
    """`count` different views of the photograph, and the batch sizes for the peer to try."""
    pixels = resize(open_image(photograph(path)), size)
    images = np.stack([np.roll(pixels, 8 * index, axis=1) for index in range(count)])
    work: Inputs = {"name": name, "images": images, "batch_sizes": batch_sizes}
    return _for_the_peer(spp_jax.load(name)) | work


def voc_detector(dataset: Path) -> Inputs:
    """The shipped detector, and photographs that it takes at 512x384, repeated if they are few."""
    detector = spp_jax.load(SPPNET_VOC)
    files = (
        str(each.image)
        for each in open_dataset(dataset, "detection").examples
        if whole_shape(size_of(open_image(each.image)), detector.config.framing.side) == _LANDSCAPE
    )
    if not (chosen := list(islice(cycle(files), PHOTOGRAPHS))):
        raise InputError(f"--boxes {dataset} has no photograph in the shape of 512x384")
    return {
        **_lite(detector.network),
        **weights_of(detector.parts),
        "config": json.dumps(to_json(detector.config)),
        "offsets": [
            spec.geometry.offset for spec in detector.network.backbone.map_specs().values()
        ],
        "size": _LANDSCAPE,
        "files": chosen,
    }
