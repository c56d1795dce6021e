"""What fitting on DINOv2's patches costs, worked out from the settings and never by a clock.

The same data therefore gives the same detector on any machine. The rates are those of one Zen 5
core, rounded, and `_MARGIN` allows for a slower one and for cores that wait for each other.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.head import levels_for
from spp_jax.detect.learned.mosaics import mosaic_side
from spp_jax.detect.learned.store import GROUP
from spp_jax.detect.learned.survey import (
    CHECKED_IMAGES,
    CHECKS,
    HELD_OUT_SHARE,
    MOST_HELD_OUT_INPUTS,
)
from spp_jax.models.backbones.configs import DinoV2Config
from spp_jax.models.backbones.joined import JoinedBackbone, joined_specs
from spp_jax.models.network import Network
from spp_jax.models.specs import MapSpec

_CORES, _MARGIN = 2, 1.5
# Operations in a second.
_TRANSFORMER_RATE, _BFLOAT16_RATE, _HEAD_RATE = 130e9, 175e9, 100e9
# Seconds for a million pixels: to make a mosaic and run Lite0, and to pool it and train the SVMs.
_PREPARING, _SCORING = 0.45, 0.3
# Seconds to train the refiner on a window, to detect with one, to update the weights for a billion
# operations of a pass over 448x448 pixels, and to compile.
_EDGE_WINDOW, _DETECTED_WINDOW, _UPDATE, _COMPILING = 4e-4, 5e-4, 0.04, 100.0


@dataclass(frozen=True)
class Costs:
    """In seconds of one core."""

    config: LearnedConfig
    # The narrow maps of the joined backbone.
    specs: Mapping[str, MapSpec]
    transformer: DinoV2Config

    def _transformer_operations(self, side: int) -> float:
        shape, tokens = self.transformer, (side // self.config.patches.stride) ** 2
        weights = shape.width * (4 * shape.width + (2 + shape.swiglu) * shape.hidden)
        blocks = max(self.config.patches.blocks, default=0)
        return blocks * tokens * (2 * weights + 4 * tokens * shape.width)

    def _head_operations(self, side: int) -> float:
        total, below = 0, 0
        for level in levels_for(self.specs, self.config.widths, self.config.depths):
            inputs = level.channels + 4 * below + 9 * level.depth * level.width
            total += 2 * level.geometry.output_size(side) ** 2 * inputs * level.width
            below = level.channels
        return total

    @property
    def mosaic(self) -> float:
        """To make one and run the backbone on it."""
        side = mosaic_side(self.config.framing)
        rate = _BFLOAT16_RATE if self.config.bfloat16 else _TRANSFORMER_RATE
        return _PREPARING * side**2 / 1e6 + self._transformer_operations(side) / rate

    @property
    def visit(self) -> float:
        """Of the first stage to a mosaic, with its share of an update."""
        config, side = self.config, mosaic_side(self.config.framing)
        update = _UPDATE * self._head_operations(448) / 1e9 / config.batch_size
        passes = 3 * self._head_operations(side) / _HEAD_RATE
        return passes + _EDGE_WINDOW * config.edge_windows + update

    @property
    def scoring(self) -> float:
        """The second stage's one visit to a mosaic."""
        side = mosaic_side(self.config.framing)
        return _SCORING * side**2 / 1e6 + self._head_operations(side) / _HEAD_RATE

    @property
    def view(self) -> float:
        """To detect in one input, without its mirror image."""
        side = self.config.framing.side
        networks = self._transformer_operations(side) / _TRANSFORMER_RATE
        networks += _PREPARING * side**2 / 1e6 + self._head_operations(side) / _HEAD_RATE
        return networks + _DETECTED_WINDOW * self.config.windows_kept

    def seconds(self, images: int, inputs_per_image: float) -> float:
        """For the whole fit, by the clock, on two cores."""
        config = self.config
        each_turn = math.ceil(images / GROUP) * max(1, round(GROUP * config.mosaics_per_image))
        held = min(HELD_OUT_SHARE * images, MOST_HELD_OUT_INPUTS / inputs_per_image)
        checked = CHECKS * min(held, CHECKED_IMAGES) + held * (1 + config.shows_mirror)
        work = (
            len(config.turns) * each_turn * (self.mosaic + self.scoring)
            + config.epochs * images * config.mosaics_per_image * self.visit
            + checked * inputs_per_image * self.view
            + _COMPILING
        )
        return _MARGIN * work / _CORES


def costs_of(network: Network, config: LearnedConfig) -> Costs:
    """A network that has no DINOv2 yet is taken to get the small one."""
    backbone, shape = network.backbone, DinoV2Config()
    if isinstance(backbone, JoinedBackbone):
        shape, backbone = backbone.transformer.config, backbone.convolutional
    added = len(config.patches.blocks) * shape.width
    return Costs(config, joined_specs(backbone.narrow_specs(), config.patches.stride, added), shape)
