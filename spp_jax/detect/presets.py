"""Whole detector settings: the learned detector's, the paper's, or its pipeline on few images."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_args

from spp_jax.data.dataset import Example
from spp_jax.detect.config import (
    DetectorConfig,
    Preset,
)
from spp_jax.detect.learned.accurate import accurate_config
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.preset import learned_config
from spp_jax.detect.paper.presets import pipeline_config
from spp_jax.errors import require_bare_network, require_choice
from spp_jax.models.network import Network


def preset_config(
    preset: Preset, network: Network, examples: Sequence[Example]
) -> DetectorConfig | LearnedConfig:
    """The settings of a preset of `spp fit-detector`. All but "paper" follow the boxes."""
    require_choice("preset", preset, get_args(Preset))
    require_bare_network(network)
    if preset == "learned":
        return learned_config(network, examples)
    if preset == "accurate":
        return accurate_config(network, examples)
    return pipeline_config(preset, network, examples)
