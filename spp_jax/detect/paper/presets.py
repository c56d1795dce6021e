"""Whole settings for section 4's pipeline: the paper's own, or those for pretrained networks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.detect.box_sizes import measure_boxes
from spp_jax.detect.config import (
    FIVE_SCALES,
    DetectorConfig,
    FineTuneConfig,
    LastStageConfig,
    MapPooling,
    Preset,
    ProposalConfig,
    RegressionConfig,
    SvmConfig,
    WindowConfig,
)
from spp_jax.detect.paper.last_stage import has_last_stage
from spp_jax.models.network import Network
from spp_jax.ops.bins import PAPER_LEVELS
from spp_jax.ops.boxes import box_iou
from spp_jax.shapes import Float, Host

_SCALE_LADDER = np.array([224, 320, 448, 640, 896])
_TARGET_SIDE, _LEAST_SIDE = 160, 56
_MOST_GRID_SHAPES, _GRID_FIT = 8, 0.7
# A network with global pooling learnt objects at about 224 pixels, so large ones need small scales.
_ADAPTED_SCALES, _LARGER_SCALES = (160, 240, 360, 540), (800, 1200)
_LEAST_ADAPTED_SIDE = 80
_STAGE_STEPS_PER_IMAGE, _FEWEST_STAGE_STEPS, _MOST_STAGE_STEPS = 1.2, 200, 6000
_WINDOWS_PER_OBJECT, _FEWEST_STAGE_WINDOWS, _MOST_STAGE_WINDOWS = 6, 64, 512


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


def _adapted_scales(examples: Sequence[Example]) -> tuple[int, ...]:
    """Larger scales cost most, and are added only until three objects in four are seen well."""
    sizes = measure_boxes(examples)
    small = sizes.quantile(np.sqrt(sizes.sides.prod(axis=1)) / sizes.images.min(axis=1), 0.25)
    scales: tuple[int, ...] = _ADAPTED_SCALES
    for scale in _LARGER_SCALES:
        scales += (scale,) if small * scales[-1] < _LEAST_ADAPTED_SIDE else ()
    return scales


def _last_stage(examples: Sequence[Example]) -> LastStageConfig:
    crowd = np.quantile([len(example.annotated.labels) for example in examples], 0.95)
    windows = np.clip(_WINDOWS_PER_OBJECT * crowd, _FEWEST_STAGE_WINDOWS, _MOST_STAGE_WINDOWS)
    steps = np.clip(_STAGE_STEPS_PER_IMAGE * len(examples), _FEWEST_STAGE_STEPS, _MOST_STAGE_STEPS)
    tuning = replace(LastStageConfig.fine_tuning, steps=round(steps))
    return LastStageConfig(round(windows), fine_tuning=tuning)


def _adapted(network: Network, examples: Sequence[Example]) -> DetectorConfig:
    pooling = map(MapPooling, network.fine_and_last_maps, [(3, 1), (1,)])
    return DetectorConfig(
        windows=WindowConfig(tuple(pooling), _adapted_scales(examples), normalise=True),
        fine_tuning=FineTuneConfig(steps=0),
        svm=SvmConfig(
            "pool5",
            c=0.01,
            centre=True,
            negatives_per_image=8,
            retrain_after=400,
            cache_values=40_000_000,
            total_cache_values=2**30,
            evict_below=-1.05,
        ),
        regression=RegressionConfig(ridge=1000.0, least_iou=0.4, max_windows=1500, shared=True),
        voting=True,
        last_stage=_last_stage(examples) if has_last_stage(network) else LastStageConfig(),
    )


def pipeline_config(
    preset: Preset, network: Network, examples: Sequence[Example]
) -> DetectorConfig:
    if preset == "small-data":
        return _small_data(network, examples)
    if preset == "paper-adapted":
        return _adapted(network, examples)
    levels = network.head_config.levels if network.fc_names else PAPER_LEVELS
    return DetectorConfig(
        windows=WindowConfig((MapPooling(network.last_map, levels),), FIVE_SCALES),
        fine_tuning=FineTuneConfig(mirror=True),
    )
