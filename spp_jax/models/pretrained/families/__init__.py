"""From other libraries' arrays and configs to our own networks. Importing this loads no Flax."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.pretrained.families import dinov2, efficientnet, resnet, torchvision
from spp_jax.models.pretrained.families.base import Config, Family, UnknownArchitectureError
from spp_jax.models.pretrained.families.labels import class_names
from spp_jax.models.pretrained.families.preprocessing import read_preprocessing
from spp_jax.models.pretrained.families.tensors import Tensors
from spp_jax.models.storage.bundle import Bundle
from spp_jax.settings import to_json

FAMILIES: tuple[Family, ...] = (
    efficientnet.FAMILY,
    resnet.FAMILY,
    dinov2.FAMILY,
    torchvision.FAMILY,
)


def _refusal(cause: object) -> InputError:
    known = "; ".join(family.names for family in FAMILIES)
    return InputError(f"unknown architecture: {cause}. Those known are {known}")


def _named_family(config: Config) -> Family | None:
    """None if the config names no architecture."""
    name = config.get("model_type") or config.get("architecture") or config.get("architectures")
    if not name:
        return None
    try:
        named = [family for family in FAMILIES if family.is_named_by(config)]
    except UnknownArchitectureError as error:
        raise _refusal(error) from error
    if not named:
        raise _refusal(f"config.json names {name!r}")
    return named[0]


def require_known(config: Mapping[str, object]) -> None:
    """Refuse a parsed config.json that names an unknown architecture, before its weights are read.

    >>> require_known({"architecture": "resnet50"})
    """
    _named_family(config)


def convert(
    state: Mapping[str, np.ndarray],
    config: Mapping[str, object],
    preprocessor: Mapping[str, object],
) -> Bundle:
    """What saving the network would write. An array that it has no place for is refused.

    Args:
      state: The arrays, under PyTorch's names and in its layouts.
      config: The parsed config.json, or nothing, in which case the arrays' names decide.
      preprocessor: The parsed preprocessor_config.json, or nothing.

    Example::

        bundle = convert(safetensors.numpy.load_file("resnet50.safetensors"), {}, {})
    """
    family = _named_family(config) or next((f for f in FAMILIES if f.is_held_by(state)), None)
    if family is None:
        raise _refusal(f"the arrays are named {', '.join(list(state)[:3]) or 'nothing'} and so on")
    tensors = Tensors(state)
    try:
        converted = family.convert(tensors, config)
        tensors.require_all_taken()
    except UnknownArchitectureError as error:
        raise _refusal(error) from error
    logits = converted.arrays.get("head.output.bias", ())
    network = {
        "backbone": converted.backbone,
        "head": converted.head,
        "preprocessing": read_preprocessing(config, preprocessor, converted.preprocessing),
        "mean_image_shape": None,
        "classes": class_names(config, len(logits)),
    }
    arrays = {
        f"network.{name}": np.ascontiguousarray(array, np.float32)
        for name, array in converted.arrays.items()
    }
    return Bundle({"kind": "network", "network": to_json(network)}, arrays)
