"""From the flags of `spp fit-detector` to a learned detector's network and settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from spp_jax.cli.detector_flags import LearnedFlags
from spp_jax.cli.overrides import overridden
from spp_jax.data.dataset import Example
from spp_jax.detect.config import Preset
from spp_jax.detect.fitting import require_start
from spp_jax.detect.learned.accurate import MINUTES, Planner, accurate_settings
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.joining import with_patches
from spp_jax.detect.learned.preset import learned_config
from spp_jax.detect.learned.start import shaped_like
from spp_jax.errors import InputError
from spp_jax.loading import load_network, load_original
from spp_jax.models.network import Network
from spp_jax.progress import log
from spp_jax.settings import changed
from spp_jax.whole_job import about


class Settings(NamedTuple):
    network: Network
    config: LearnedConfig
    start: LearnedDetector | None


def _is_accurate(preset: Preset | None, flags: LearnedFlags, start: LearnedDetector | None) -> bool:
    """A detector to start from brings its preset."""
    brought = start and ("accurate" if start.config.patches.blocks else "learned")
    if brought and preset and preset != brought:
        raise InputError(
            f"--start-from {flags.start_from} was fitted with --preset {brought}, and its layers "
            f"cannot go on as --preset {preset}"
        )
    is_accurate = (brought or preset) == "accurate"
    if is_accurate and flags.train_backbone:
        raise InputError("--train-backbone is for --preset learned; accurate keeps its two frozen")
    if not is_accurate and (flags.minutes or flags.transformer):
        flag = "--minutes" if flags.minutes else "--transformer"
        raise InputError(f"{flag} is for --preset accurate")
    return is_accurate


def _sized(planner: Planner, config: LearnedConfig, flags: LearnedFlags) -> LearnedConfig:
    minutes = flags.minutes or MINUTES
    if not flags.epochs:
        config = overridden(planner.sized(config, minutes), flags.set)
    seconds = planner.seconds(config)
    log.info("By estimate, this takes %s on two cores", about(seconds))
    if not flags.epochs and seconds > 60 * minutes:
        log.warning("That is over the %g minutes allowed; see --set patches.stride=32", minutes)
    return config


def settings_for(
    examples: Sequence[Example],
    preset: Preset | None,
    flags: LearnedFlags,
    backbone: str,
    seed: int,
) -> Settings:
    """`preset` is None if none was named."""
    name = flags.start_from
    start = require_start(load_original(name), f"--start-from {name}") if name else None
    is_accurate = _is_accurate(preset, flags, start)
    network = start.network if start else load_network(backbone)
    config = learned_config(network, examples, side=flags.side, epochs=flags.epochs)
    config = replace(
        config, mirror=not flags.no_mirror, train_backbone=flags.train_backbone, seed=seed
    )
    if is_accurate:
        config = accurate_settings(config)
        config = replace(config, patches=changed(config.patches, source=flags.transformer))
    config = overridden(shaped_like(config, start.config) if start else config, flags.set)
    network = with_patches(network, config.patches)
    if is_accurate:
        config = _sized(Planner(network, examples), config, flags)
    return Settings(network, config, start)


def cost_of_accurate(detector: LearnedDetector, examples: Sequence[Example]) -> str:
    """For a detector that was just fitted on these examples with the default settings."""
    planner = Planner(detector.network, examples)
    seconds = planner.seconds(planner.sized(accurate_settings(detector.config)))
    return (
        f"--preset accurate adds DINOv2, a download of 88 MB. By estimate, it would take "
        f"{about(seconds)} on two cores"
    )
