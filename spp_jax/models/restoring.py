"""Networks from bundles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import jax.numpy as jnp
from flax import nnx

from spp_jax.errors import InputError
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.classic import ClassicBackbone
from spp_jax.models.backbones.configs import (
    ALEXNET,
    DINOV2,
    JOINED,
    RESNET,
    VGG16,
    DinoV2Config,
    JoinConfig,
    ResNetConfig,
)
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.models.backbones.efficientnet import VARIANTS, EfficientNetLite
from spp_jax.models.backbones.joined import JoinedBackbone
from spp_jax.models.backbones.paper import PaperBackbone
from spp_jax.models.backbones.resnet import ResNet
from spp_jax.models.network import Network
from spp_jax.models.specs import HeadConfig, Preprocessing
from spp_jax.models.storage.bundle import Bundle
from spp_jax.models.weights import with_weights
from spp_jax.settings import from_json


def _backbone(saved: Mapping[str, Any]) -> Backbone:
    architecture, rngs = saved["architecture"], nnx.Rngs(0)
    if architecture == RESNET:
        return ResNet(from_json(ResNetConfig, saved["config"]), rngs=rngs)
    if architecture == DINOV2:
        return DinoV2(from_json(DinoV2Config, saved["config"]), rngs=rngs)
    if architecture == JOINED:
        parts = _backbone(saved["convolutional"]), cast(DinoV2, _backbone(saved["transformer"]))
        return JoinedBackbone(*parts, from_json(JoinConfig, saved["config"]))
    if architecture in (ALEXNET, VGG16):
        return ClassicBackbone(architecture, saved["filters"], rngs=rngs)
    if architecture in VARIANTS:
        return EfficientNetLite(architecture, rngs=rngs)
    return PaperBackbone(architecture, saved["width"], rngs=rngs)


def restore_network(bundle: Bundle, custom: Backbone | None = None) -> Network:
    saved = bundle.description["network"]
    is_custom, mean_shape = saved["backbone"]["architecture"] == "custom", saved["mean_image_shape"]
    if is_custom and custom is None:
        raise InputError(
            f"it was built on the class {saved['backbone']['class']}; open it from Python with "
            "spp_jax.load(path, backbone=<an instance of that class>)"
        )

    def build() -> Network:
        return Network(
            nnx.clone(cast(Backbone, custom)) if is_custom else _backbone(saved["backbone"]),
            saved["classes"],
            head=from_json(HeadConfig, saved["head"]),
            preprocessing=from_json(Preprocessing, saved["preprocessing"]),
            mean_image=None if mean_shape is None else jnp.zeros(mean_shape),
        )

    return with_weights({"network": nnx.eval_shape(build)}, bundle.arrays)["network"]
