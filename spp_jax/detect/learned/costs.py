"""What fitting on DINOv2's patches costs, worked out from the settings and never by a clock.

The same data therefore gives the same settings on every processor of a kind, however busy it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.devices import is_on_cpu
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
from spp_jax.ops.cpu import bfloat16

_CORES = 2


@dataclass(frozen=True)
class Rates:
    """Of one core."""

    # Operations in a second.
    transformer: float
    bfloat16_transformer: float
    head: float
    # How many times as long it takes over everything else as the seconds below say.
    slowness: float
    # For slower processors of its kind, and for cores that wait for each other.
    margin: float


# From Zen 5, with room for Zen 4; and from Zen 3.
WITH_BFLOAT16 = Rates(130e9, 175e9, 100e9, slowness=1.0, margin=1.5)
WITH_AVX2 = Rates(47e9, 47e9, 39e9, slowness=1.8, margin=1.15)
# Seconds for a million pixels: to make a mosaic and run Lite0, and to pool it and train the SVMs.
_PREPARING, _SCORING = 0.45, 0.3
# Seconds to train the refiner on a window, to detect with one, to update the weights for a billion
# operations of a pass over 448x448 pixels, and to compile.
_EDGE_WINDOW, _DETECTED_WINDOW, _UPDATE, _COMPILING = 4e-4, 5e-4, 0.04, 100.0


def local_rates() -> Rates:
    """An accelerator gets the longer plan too."""
    return WITH_AVX2 if is_on_cpu() and not bfloat16.is_faster() else WITH_BFLOAT16


@dataclass(frozen=True)
class Costs:
    """In seconds of one core."""

    config: LearnedConfig
    # The narrow maps of the joined backbone.
    specs: Mapping[str, MapSpec]
    transformer: DinoV2Config
    rates: Rates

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
        side, rates = mosaic_side(self.config.framing), self.rates
        rate = rates.bfloat16_transformer if self.config.bfloat16 else rates.transformer
        return (
            rates.slowness * _PREPARING * side**2 / 1e6 + self._transformer_operations(side) / rate
        )

    @property
    def visit(self) -> float:
        """Of the first stage to a mosaic, with its share of an update."""
        config, side = self.config, mosaic_side(self.config.framing)
        update = _UPDATE * self._head_operations(448) / 1e9 / config.batch_size
        passes = 3 * self._head_operations(side) / self.rates.head
        return passes + self.rates.slowness * (_EDGE_WINDOW * config.edge_windows + update)

    @property
    def scoring(self) -> float:
        """The second stage's one visit to a mosaic."""
        side = mosaic_side(self.config.framing)
        pooling = self.rates.slowness * _SCORING * side**2 / 1e6
        return pooling + self._head_operations(side) / self.rates.head

    @property
    def view(self) -> float:
        """To detect in one input, without its mirror image."""
        side, rates = self.config.framing.side, self.rates
        rest = _PREPARING * side**2 / 1e6 + _DETECTED_WINDOW * self.config.windows_kept
        networks = self._transformer_operations(side) / rates.transformer
        return networks + self._head_operations(side) / rates.head + rates.slowness * rest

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
            + self.rates.slowness * _COMPILING
        )
        return self.rates.margin * work / _CORES


def costs_of(network: Network, config: LearnedConfig) -> Costs:
    """A network that has no DINOv2 yet is taken to get the small one."""
    backbone, shape = network.backbone, DinoV2Config()
    if isinstance(backbone, JoinedBackbone):
        shape, backbone = backbone.transformer.config, backbone.convolutional
    added = len(config.patches.blocks) * shape.width
    specs = joined_specs(backbone.narrow_specs(), config.patches.stride, added)
    return Costs(config, specs, shape, local_rates())
