"""Networks to and from bundles. Classifiers and detectors add their own parts."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from flax import nnx

from spp_jax.errors import InputError
from spp_jax.models.backbone import Backbone
from spp_jax.models.bundle import Bundle, require_free, write_bundle
from spp_jax.models.efficientnet import EfficientNetLite0
from spp_jax.models.head import HeadConfig
from spp_jax.models.network import Network, Preprocessing
from spp_jax.models.paper_backbones import PaperBackbone
from spp_jax.models.pretrained import LITE0
from spp_jax.models.weights import weights_digest, weights_of, with_weights
from spp_jax.settings import digest, from_json, to_json
from spp_jax.version import __version__


def _describe_backbone(backbone: Backbone) -> dict[str, Any]:
    if type(backbone) is PaperBackbone:
        return {"architecture": backbone.architecture, "width": backbone.width}
    if type(backbone) is EfficientNetLite0:
        return {"architecture": LITE0}
    return {"architecture": "custom", "class": type(backbone).__qualname__}


def describe_network(network: Network) -> dict[str, Any]:
    mean = network.mean_image
    return {
        "backbone": _describe_backbone(network.backbone),
        "head": to_json(network.head_config),
        "preprocessing": to_json(network.preprocessing),
        "mean_image_shape": None if mean is None else list(mean.shape),
        "classes": list(network.classes),
    }


def network_digest(network: Network) -> str:
    """Changes whenever the network's outputs could."""
    return digest(describe_network(network), network.backbone.map_specs(), weights_digest(network))


def save_model(
    path: str | os.PathLike[str],
    kind: str,
    network: Network,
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


def restore_network(bundle: Bundle, custom: Backbone | None = None) -> Network:
    saved = bundle.description["network"]
    architecture, mean_shape = saved["backbone"]["architecture"], saved["mean_image_shape"]
    if architecture == "custom" and custom is None:
        raise InputError(
            f"it was built on the class {saved['backbone']['class']}; open it from Python with "
            "spp_jax.load(path, backbone=<an instance of that class>)"
        )

    def build() -> Network:
        rngs = nnx.Rngs(0)
        if architecture == "custom":
            backbone: Any = nnx.clone(custom)
        elif architecture == LITE0:
            backbone = EfficientNetLite0(rngs=rngs)
        else:
            backbone = PaperBackbone(architecture, saved["backbone"]["width"], rngs=rngs)
        return Network(
            backbone,
            saved["classes"],
            head=from_json(HeadConfig, saved["head"]),
            preprocessing=from_json(Preprocessing, saved["preprocessing"]),
            mean_image=None if mean_shape is None else jnp.zeros(mean_shape),
        )

    return with_weights({"network": nnx.eval_shape(build)}, bundle.arrays)["network"]


def saved_parts(bundle: Bundle) -> dict[str, Any]:
    """The arrays that `save_model` was given as `parts`, by name."""
    prefix = f"{bundle.description['kind']}_parts."
    return {k.removeprefix(prefix): v for k, v in bundle.arrays.items() if k.startswith(prefix)}
