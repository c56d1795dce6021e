"""Networks as bundles. Classifiers and detectors add their own parts."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import jax

from spp_jax.models.specs import HeadConfig, Preprocessing
from spp_jax.models.storage.bundle import Bundle, require_free, write_bundle
from spp_jax.models.weights import weights_digest, weights_of
from spp_jax.settings import digest, to_json
from spp_jax.shapes import Array
from spp_jax.version import __version__

if TYPE_CHECKING:
    from spp_jax.models.backbones.base import Backbone
    from spp_jax.models.mean_image import MeanImage


class Saveable(Protocol):
    """What is saved of a `Network`, whose module imports this one."""

    backbone: Backbone
    classes: tuple[str, ...]
    head_config: HeadConfig
    preprocessing: Preprocessing
    mean_image: MeanImage | None


def _is_ours(backbone: Backbone) -> bool:
    return type(backbone).__module__.startswith("spp_jax.models.backbones.")


def _describe_backbone(backbone: Backbone) -> dict[str, object]:
    if _is_ours(backbone):
        return backbone.description()
    return {"architecture": "custom", "class": type(backbone).__qualname__}


def _traced_program(network: Saveable) -> str:
    """What a user's backbone computes, with every constant, which its weights do not tell."""

    def every_map(backbone: Backbone, images: Array, sizes: Array) -> object:
        narrow = backbone.narrow_maps(images)
        return backbone(images, sizes), narrow, backbone.widened(narrow)

    least = (spec.geometry.min_input_size for spec in network.backbone.map_specs().values())
    side = max(network.preprocessing.input_size, *least)
    images = jax.ShapeDtypeStruct((1, side, side, 3), "float32")
    sizes = jax.ShapeDtypeStruct((1, 2), "int32")
    return jax.jit(every_map).lower(network.backbone, images, sizes).as_text()


def describe_network(network: Saveable) -> dict[str, Any]:
    mean, head = network.mean_image, to_json(network.head_config)
    if head["layer"] is None:
        del head["layer"]  # Released checkpoints keep their keys.
    return {
        "backbone": _describe_backbone(network.backbone),
        "head": head,
        "preprocessing": to_json(network.preprocessing),
        "mean_image_shape": None if mean is None else list(mean.shape),
        "classes": list(network.classes),
    }


def _plain_attributes(backbone: Backbone) -> list[object]:
    """Its layers' numbers and strings, which may matter only at another size than the traced."""
    from flax import nnx  # The modules that predict import this one, and do without Flax.

    def is_plain(value: object) -> bool:
        if isinstance(value, tuple | list):
            return all(map(is_plain, value))
        return value is None or isinstance(value, int | float | str)

    return [
        (path, {name: value for name, value in vars(module).items() if is_plain(value)})
        for path, module in nnx.iter_modules(backbone)
    ]


def network_digest(network: Saveable) -> str:
    """Changes whenever the network's outputs could."""
    described = describe_network(network)
    if network.preprocessing.crop_fraction == Preprocessing.crop_fraction:
        del described["preprocessing"]["crop_fraction"]  # Released checkpoints keep their keys.
    known = described, network.backbone.map_specs(), weights_digest(network)
    if _is_ours(network.backbone):
        return digest(*known)
    return digest(known, _traced_program(network), _plain_attributes(network.backbone))


def save_model(
    path: str | os.PathLike[str],
    kind: str,
    network: Saveable,
    description: dict[str, Any] | None = None,
    parts: Any = None,
    *,
    overwrite: bool,
) -> None:
    """Save a network with whatever is built on it: more JSON, and a pytree of more arrays."""
    require_free(Path(path), overwrite)
    common = {"kind": kind, "written_by": __version__, "network": describe_network(network)}
    arrays = weights_of({"network": network, kind + "_parts": parts})
    write_bundle(Path(path), Bundle(common | to_json(description or {}), arrays))
