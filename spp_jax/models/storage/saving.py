"""Networks as bundles. Classifiers and detectors add their own parts."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from spp_jax.models.specs import HeadConfig, Preprocessing
from spp_jax.models.storage.bundle import Bundle, require_free, write_bundle
from spp_jax.models.weights import weights_digest, weights_of
from spp_jax.settings import digest, to_json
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


def _describe_backbone(backbone: Backbone) -> dict[str, Any]:
    # Imported late, because the modules that predict import this one and do without Flax.
    from spp_jax.models.backbones.efficientnet import EfficientNetLite
    from spp_jax.models.backbones.paper import PaperBackbone

    if type(backbone) is PaperBackbone:
        return {"architecture": backbone.architecture, "width": backbone.width}
    if type(backbone) is EfficientNetLite:
        return {"architecture": backbone.name}
    return {"architecture": "custom", "class": type(backbone).__qualname__}


def describe_network(network: Saveable) -> dict[str, Any]:
    mean = network.mean_image
    return {
        "backbone": _describe_backbone(network.backbone),
        "head": to_json(network.head_config),
        "preprocessing": to_json(network.preprocessing),
        "mean_image_shape": None if mean is None else list(mean.shape),
        "classes": list(network.classes),
    }


def network_digest(network: Saveable) -> str:
    """Changes whenever the network's outputs could."""
    return digest(describe_network(network), network.backbone.map_specs(), weights_digest(network))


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
