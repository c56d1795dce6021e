"""The `accurate` preset: the learned detector on DINOv2's patches, for as long as time allows."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.detect.box_sizes import measure_boxes
from spp_jax.detect.config import MapPooling
from spp_jax.detect.learned.config import LearnedConfig, Patches
from spp_jax.detect.learned.costs import costs_of
from spp_jax.detect.learned.preset import batch_size_for, learned_config
from spp_jax.detect.learned.store import GROUP
from spp_jax.detect.learned.tiles import tiles_of
from spp_jax.models.backbones.joined import PATCHES
from spp_jax.models.network import Network

MINUTES = 60.0
# Of the default preset's epochs. A small dataset ends early rather than be learnt by heart.
_MOST_TIMES_AS_LONG = 4
# Fewer mosaics of each image are made only if that buys this many times the training.
_WORTH_THINNING = 1.1


def accurate_settings(config: LearnedConfig) -> LearnedConfig:
    """The default preset's `config` with this one's layers, before its length is chosen."""
    pooling = (*config.windows.pooling, MapPooling(PATCHES, (3, 2, 1)))
    return replace(
        config,
        windows=replace(config.windows, pooling=pooling),
        patches=Patches(blocks=(6, 12)),
        widths=(64, 128, 160),
        depths=(2, 2, 2),
        # A mosaic costs as much as several visits to it, where the default's costs two.
        visits=8,
        edge_windows=24,
        pixel_samples=4,
        mirrored_pass=True,
        bfloat16=True,
        tuned_share=0.0,
    )


@dataclass(frozen=True, eq=False)
class Planner:
    """Fits settings to a time."""

    network: Network
    examples: Sequence[Example]

    @cached_property
    def _usual_size(self) -> tuple[int, int]:
        width, height = np.median(measure_boxes(self.examples).images, axis=0)
        return round(height), round(width)

    def seconds(self, config: LearnedConfig) -> float:
        """An estimate for two cores."""
        inputs = len(tiles_of(self._usual_size, config.framing))
        return costs_of(self.network, config).seconds(len(self.examples), inputs)

    def sized(self, config: LearnedConfig, minutes: float = MINUTES) -> LearnedConfig:
        """With the most training that ends in time, from settings with the default's epochs.

        If even the least takes too long, that is what it gives.
        """
        images, costs = len(self.examples), costs_of(self.network, config)
        inputs = len(tiles_of(self._usual_size, config.framing))
        most_visits = _MOST_TIMES_AS_LONG * config.epochs * config.mosaics_per_image

        def lasting(epochs: int, per_image: float) -> LearnedConfig:
            batch_size = batch_size_for(epochs * per_image * images)
            return replace(
                config, epochs=epochs, mosaics_per_image=per_image, batch_size=batch_size
            )

        def longest(per_image: float) -> LearnedConfig | None:
            def seconds(epochs: int) -> float:
                return replace(costs, config=lasting(epochs, per_image)).seconds(images, inputs)

            choices = range(1, max(1, round(most_visits / per_image)) + 1)
            epochs = bisect_right(choices, 60 * minutes, key=seconds)
            return lasting(epochs, per_image) if epochs else None

        def visits(plan: LearnedConfig) -> float:
            return plan.epochs * plan.mosaics_per_image

        counts = range(max(1, round(GROUP * config.mosaics_per_image)), 0, -1)
        plans = [plan for count in counts if (plan := longest(count / GROUP))]
        enough = max(map(visits, plans), default=0) / _WORTH_THINNING
        return next((each for each in plans if visits(each) >= enough), lasting(1, 1 / GROUP))


def accurate_config(network: Network, examples: Sequence[Example]) -> LearnedConfig:
    """To end within an hour on two cores. Fitting puts DINOv2 beside `network`."""
    return Planner(network, examples).sized(accurate_settings(learned_config(network, examples)))
