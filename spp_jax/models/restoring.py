"""Networks from bundles."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from flax import nnx

from spp_jax.errors import InputError
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.efficientnet import VARIANTS, EfficientNetLite
from spp_jax.models.backbones.paper import PaperBackbone
from spp_jax.models.network import Network
from spp_jax.models.specs import HeadConfig, Preprocessing
from spp_jax.models.storage.bundle import Bundle
from spp_jax.models.weights import with_weights
from spp_jax.settings import from_json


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
        elif architecture in VARIANTS:
            backbone = EfficientNetLite(architecture, rngs=rngs)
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
