"""What a family of pretrained networks provides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.specs import HeadConfig, Preprocessing

if TYPE_CHECKING:
    from spp_jax.models.pretrained.families.tensors import Tensors

Config: TypeAlias = Mapping[str, object]
Arrays: TypeAlias = dict[str, np.ndarray]

# A linear classifier on the mean of the last map.
MEAN_HEAD = HeadConfig(levels=(1,), reduction="mean", hidden=())
IMAGENET_PREPROCESSING = Preprocessing((123.675, 116.28, 103.53), (58.395, 57.12, 57.375))
_HARMLESS_TO_TIMM = ("num_classes", "drop_rate", "drop_path_rate")
# timm writes some of its defaults into the configs that it saves.
_USUAL_TO_TIMM = (("in_chans", 3), ("global_pool", "avg"), ("output_stride", 32))


class UnknownArchitectureError(InputError):
    """Says how a network differs from the family that it resembles."""


@dataclass(frozen=True)
class Converted:
    # What the backbone's `description` gives.
    backbone: Mapping[str, object]
    # Named as in a `Network`, such as `backbone.stem.kernel` and `head.output.bias`.
    arrays: Arrays
    head: HeadConfig = MEAN_HEAD
    # For whatever the configs leave unsaid.
    preprocessing: Preprocessing = IMAGENET_PREPROCESSING


@dataclass(frozen=True)
class Family:
    # For the list of known architectures.
    names: str
    # It raises `UnknownArchitectureError` for a variant that computes something else.
    is_named_by: Callable[[Config], bool]
    # Asked only if no config names the architecture.
    is_held_by: Callable[[Mapping[str, np.ndarray]], bool]
    convert: Callable[[Tensors, Config], Converted]


def section(config: Config, key: str) -> Config:
    """A nested object, which may be absent."""
    value = config.get(key) or {}
    if not isinstance(value, Mapping):
        raise InputError(f"{key} in config.json must be an object; got {value!r}")
    return value


def require_settings(config: Config, **supported: object) -> None:
    """Refuse a setting that is present and has another value."""
    for key, value in supported.items():
        if config.get(key) is not None and config[key] != value:
            raise UnknownArchitectureError(f"config.json sets {key} to {config[key]!r}")


def require_plain_timm(config: Config) -> None:
    """timm's config can change what a named architecture computes, and leave its arrays alone."""
    require_settings(config, global_pool="avg")
    for key, value in section(config, "model_args").items():
        if key not in _HARMLESS_TO_TIMM and (key, value) not in _USUAL_TO_TIMM:
            raise UnknownArchitectureError(f"config.json's model_args set {key} to {value!r}")
