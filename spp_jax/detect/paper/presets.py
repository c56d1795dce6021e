"""Whole settings for section 4's pipeline: the paper's own, or those for few images."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.detect.box_sizes import measure_boxes
from spp_jax.detect.config import (
    FIVE_SCALES,
    DetectorConfig,
    FineTuneConfig,
    MapPooling,
    Preset,
    ProposalConfig,
    RegressionConfig,
    SvmConfig,
    WindowConfig,
)
from spp_jax.models.network import Network
from spp_jax.ops.bins import PAPER_LEVELS
from spp_jax.ops.boxes import box_iou
from spp_jax.shapes import Float, Host

_SCALE_LADDER = np.array([224, 320, 448, 640, 896])
_TARGET_SIDE, _LEAST_SIDE = 160, 56
_MOST_GRID_SHAPES, _GRID_FIT = 8, 0.7


def scales_for(sides: Float[Host, "N 2"], weights: Float[Host, "N"]) -> tuple[int, ...]:
    """The scales that bring typical and large boxes to the target's size.

    Small boxes get a scale of their own only if they would span too few cells: it costs most.
    """
    lengths = np.sqrt(sides.prod(axis=1))
    small, *others = np.quantile(lengths, [0.15, 0.5, 0.85], weights=weights, method="inverted_cdf")
    scales = [_TARGET_SIDE / length for length in others]
    wanted = np.log([*scales, max(_LEAST_SIDE / small, scales[0])])
    rungs = np.abs(wanted[:, None] - np.log(_SCALE_LADDER)[None]).argmin(axis=1)
    return tuple(np.unique(_SCALE_LADDER[rungs]).tolist())


def typical_shapes(
    sides: Float[Host, "N 2"], weights: Float[Host, "N"]
) -> tuple[tuple[float, float], ...]:
    """A few of the boxes' shapes, chosen greedily so that most others are like one of them."""
    step = -(-len(sides) // 2000)
    sides, left = sides[::step], weights[::step] / weights[::step].sum()
    at_origin = np.pad(sides, ((0, 0), (2, 0)))
    is_like = box_iou(at_origin, at_origin) >= _GRID_FIT
    shapes: list[tuple[float, float]] = []
    while len(shapes) < _MOST_GRID_SHAPES and left.sum() > 0.05:
        best = int(np.argmax(is_like @ left))
        shapes.append((float(f"{sides[best, 0]:.3g}"), float(f"{sides[best, 1]:.3g}")))
        left = left * ~is_like[best]
    return tuple(shapes)


def _small_data(network: Network, examples: Sequence[Example]) -> DetectorConfig:
    sizes = measure_boxes(examples)
    sides, weights = sizes.sides / sizes.images.min(axis=1, keepdims=True), sizes.weights
    # A fine map places a box, and the last one knows best what is in it.
    pooling = map(MapPooling, network.fine_and_last_maps, [(3, 2, 1), (2, 1)])
    return DetectorConfig(
        ProposalConfig("edge-boxes", 1000, side=250, grid_shapes=typical_shapes(sides, weights)),
        WindowConfig(tuple(pooling), scales_for(sides, weights), _TARGET_SIDE, normalise=True),
        FineTuneConfig(steps=0),
        SvmConfig(
            "pool5",
            positive_iou=0.7,
            negative_iou=0.4,
            centre=True,
            negatives_per_image=48,
            retrain_after=1200,
            cache_values=60_000_000,
            total_cache_values=2**30,
        ),
        RegressionConfig(ridge=300.0, least_iou=0.4, max_windows=4000),
        refinements=2,
        voting=True,
    )


def pipeline_config(
    preset: Preset, network: Network, examples: Sequence[Example]
) -> DetectorConfig:
    if preset == "small-data":
        return _small_data(network, examples)
    levels = network.head_config.levels if network.fc_names else PAPER_LEVELS
    return DetectorConfig(
        windows=WindowConfig((MapPooling(network.last_map, levels),), FIVE_SCALES),
        fine_tuning=FineTuneConfig(mirror=True),
    )
