"""Choosing the settings from the training boxes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.detect.box_sizes import BoxSizes, measure_boxes
from spp_jax.detect.config import (
    MapPooling,
    ProposalConfig,
    SvmConfig,
    WindowConfig,
)
from spp_jax.detect.learned.config import Framing, LearnedConfig
from spp_jax.detect.learned.mosaics import mosaic_side
from spp_jax.models.backbones.efficientnet import EfficientNetLite
from spp_jax.models.network import Network

_SIDES = np.array([320, 384, 448, 512, 576, 640])
_TILE_SIDE = 512
# In the network's pixels: the size wanted for a small object, and the least that will do.
_WANTED, _LEAST = 32, 14
# A backbone recognises objects best near the size at which it learnt them.
_TYPICAL, _USUAL_SIDE = 160, 448
_SMALL_QUANTILE = 0.15
# Mosaics that the proposer sees by default. Few images need many epochs, and many need few.
_EPOCHS, _FEWEST_MOSAICS, _MANY_MOSAICS = 14, 1750, 15_750
_MOST_MOSAICS_PER_IMAGE = 4
_NEIGHBOURS = 0.5
# A tuned epoch costs over four frozen ones on EfficientNet-Lite, and far more on other backbones.
_TUNED_SHARE = 0.2
_ZOOM_RANGES, _IMAGES_TO_KNOW_SIZES = (1.15, 1.5), 50
_WINDOWS_PER_OBJECT, _WINDOWS = 4, (64, 1024)


def framing_for(sizes: BoxSizes) -> Framing:
    """The smallest side at which small objects span a few cells, or else tiles."""
    lengths, image_sides = np.sqrt(sizes.sides.prod(axis=1)), np.sqrt(sizes.images.prod(axis=1))
    small, native = sizes.quantile(lengths / image_sides, _SMALL_QUANTILE), np.median(image_sides)
    # Enlarging adds no detail, so it goes only as far as the finest map needs.
    wanted = min(_WANTED / small, max(native, _LEAST / small))
    typical = sizes.quantile(lengths / image_sides, 0.5)
    wanted = max(wanted, min(_TYPICAL / typical, native, _USUAL_SIDE))
    side = int(_SIDES[np.abs(np.log(_SIDES / wanted)).argmin()])
    zoom = min(1.0, 0.75 * _WANTED / sizes.quantile(lengths, _SMALL_QUANTILE))
    if small * side >= _LEAST or zoom * native < 1.3 * side:
        return Framing(side)
    longest = zoom * sizes.sides.max(axis=1)
    overlap = int(np.clip(1.25 * sizes.quantile(longest, 0.95), 48, _TILE_SIDE * 3 // 8))
    return Framing(_TILE_SIDE, round(zoom, 3), overlap, whole=bool((longest > overlap).any()))


def zoom_range_for(sizes: BoxSizes, image_count: int) -> float:
    """Where a class keeps its size, as under a microscope, size is evidence worth keeping."""
    if image_count < _IMAGES_TO_KNOW_SIZES:
        return _ZOOM_RANGES[1]
    logs = np.log(sizes.sides.prod(axis=1) / sizes.images.prod(axis=1)) / 2
    spread = np.mean([logs[sizes.labels == label].std() for label in np.unique(sizes.labels)])
    return round(float(np.clip(np.exp(spread), *_ZOOM_RANGES)), 2)


def default_epochs(mosaics_per_epoch: float, side: int) -> int:
    """Smaller mosaics cost less, so a small dataset gets more of them.

    >>> [default_epochs(count, 448) for count in (5, 400, 2500)], default_epochs(160, 320)
    ([350, 14, 10], 22)
    """
    mosaics = max(_EPOCHS * mosaics_per_epoch, _FEWEST_MOSAICS * (_USUAL_SIDE / side) ** 2)
    return math.ceil(min(mosaics, math.sqrt(mosaics * _MANY_MOSAICS)) / mosaics_per_epoch)


def batch_size_for(visits: float) -> int:
    """Small batches learn more from few mosaics, and large ones spend less on updates."""
    return 4 if visits < 6000 else 8


def learned_config(
    network: Network,
    examples: Sequence[Example],
    side: int | None = None,
    epochs: int | None = None,
) -> LearnedConfig:
    """`side` and `epochs` overrule what the boxes suggest."""
    sizes = measure_boxes(examples)
    framing = framing_for(sizes) if side is None else Framing(side)
    counts = [len(example.annotated.labels) for example in examples]
    crowded, is_sparse = np.quantile(counts, 0.99), np.mean(counts) < 2 and not framing.tile_zoom
    pixels = float(framing.side**2)
    if framing.tile_zoom:
        pixels = max(pixels, float(np.median(sizes.images.prod(axis=1))) * framing.tile_zoom**2)
    # Objects cluster, so a tile holds more than its share.
    crowded *= min(1, 4 * framing.side**2 / pixels)
    per_image = round(min(pixels / mosaic_side(framing) ** 2, _MOST_MOSAICS_PER_IMAGE), 2)
    epochs = epochs or default_epochs(
        per_image * len(examples), max(mosaic_side(framing), _SIDES[0])
    )
    narrow = network.backbone.narrow_specs()
    layers = [name for name in network.fine_and_last_maps if name in narrow]
    return LearnedConfig(
        ProposalConfig("edge-boxes", 1000, side=250),
        WindowConfig(
            tuple(map(MapPooling, layers, [(3, 2, 1), (2, 1)])), (framing.side,), normalise=True
        ),
        svm=SvmConfig("pool5", positive_iou=0.6, negative_iou=0.4, centre=True),
        nms_iou=0.5,
        refinements=2,
        framing=framing,
        epochs=epochs,
        neighbours=_NEIGHBOURS if is_sparse else 0.0,
        zoom_range=zoom_range_for(sizes, len(examples)),
        mosaics_per_image=per_image,
        batch_size=batch_size_for(epochs * per_image * len(examples)),
        windows_kept=int(np.clip(32 * math.ceil(_WINDOWS_PER_OBJECT * crowded / 32), *_WINDOWS)),
        fused_boxes=True,
        tuned_share=_TUNED_SHARE if isinstance(network.backbone, EfficientNetLite) else 0.0,
        context=True,
    )
