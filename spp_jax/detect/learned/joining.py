"""Putting DINOv2 beside a detector's backbone, when its settings ask for that."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spp_jax.detect.learned.config import Patches
from spp_jax.errors import InputError
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.configs import JoinConfig
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.models.backbones.joined import JoinedBackbone
from spp_jax.models.finding import find_model
from spp_jax.models.network import Network
from spp_jax.models.restoring import restore_network


def _on(network: Network, backbone: Backbone) -> Network:
    """With no mean image, which DINOv2 has never seen subtracted."""
    return Network(backbone, head=network.head_config, preprocessing=network.preprocessing)


def _transformer(source: str) -> tuple[DinoV2, Network]:
    try:
        network = restore_network(find_model(source)[1])
    except InputError as error:
        raise InputError(
            f"--preset accurate needs DINOv2, which --transformer names: {error}"
        ) from error
    if not isinstance(network.backbone, DinoV2):
        raise InputError(f"--transformer must be a DINOv2 network, and {source} is not")
    return network.backbone, network


def with_patches(network: Network, patches: Patches) -> Network:
    """A network that has a DINOv2 already keeps its own, and none is downloaded."""
    backbone = network.backbone
    if not patches.blocks:
        return network
    if isinstance(backbone, JoinedBackbone):
        config = replace(backbone.config, stride=patches.stride, blocks=patches.blocks)
        return _on(network, JoinedBackbone(backbone.convolutional, backbone.transformer, config))
    if isinstance(backbone, DinoV2) or type(backbone).description is Backbone.description:
        raise InputError(
            "--preset accurate puts DINOv2 beside one of this package's convolutional backbones; "
            f"got {type(backbone).__name__}"
        )
    transformer, source = _transformer(patches.source)
    ours, theirs = network.preprocessing, source.preprocessing
    gain = np.divide(ours.deviation, theirs.deviation)
    shift = np.subtract(ours.mean, theirs.mean) / theirs.deviation
    config = JoinConfig(patches.stride, patches.blocks, tuple(gain.tolist()), tuple(shift.tolist()))
    return _on(network, JoinedBackbone(backbone, transformer, config))


def in_bfloat16(network: Network) -> Network:
    """Only DINOv2 gains by it."""
    backbone = network.backbone
    return _on(network, backbone.in_bfloat16()) if isinstance(backbone, JoinedBackbone) else network
