"""ResNets in timm's, torchvision's and transformers' namings, and the one inside DETR."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from spp_jax.models.backbones.configs import RESNET, ResNetConfig
from spp_jax.models.pretrained.families.base import (
    Arrays,
    Config,
    Converted,
    Family,
    UnknownArchitectureError,
    require_plain_timm,
    require_settings,
    section,
)
from spp_jax.models.pretrained.families.tensors import Tensors, prefixed

# A suffix, as in resnet50d, always marks another architecture.
_TIMM_NAME = r"resnet(18|26|34|50|101|152|200)(\..*)?"
_DETR_BACKBONE = r"^(model\.)?backbone\.(conv_encoder\.)?model\."
# Everything that DETR builds on its backbone.
_DETR_REST = (
    r"(model\.)?(encoder\.layers|decoder|input_projection|query_position_embeddings"
    r"|backbone\.position_embedding|position_embedding|bbox_predictor|class_labels_classifier)\..*"
)
_STEM = r"(conv1|(resnet\.)?embedder\.embedder\.convolution)\.weight"
_ANY = (None, None, None, None)


def _require_plain_transformers(config: Config) -> None:
    require_settings(
        config,
        model_type="resnet",
        hidden_act="relu",
        downsample_in_first_stage=False,
        downsample_in_bottleneck=False,
    )


def _require_plain_detr(config: Config) -> None:
    require_settings(config, dilation=False)
    backbone = section(config, "backbone_config")
    name = backbone.get("backbone") or config.get("backbone") or "resnet50"
    if backbone and backbone.get("model_type") != "timm_backbone":
        _require_plain_transformers(backbone)
    elif not re.fullmatch(_TIMM_NAME, str(name)):
        raise UnknownArchitectureError(f"config.json names a DETR on {name!r}")
    for settings in (backbone, section(config, "backbone_kwargs")):
        require_settings(settings, output_stride=32)


def _is_named_by(config: Config) -> bool:
    if config.get("model_type") == "resnet":
        _require_plain_transformers(config)
    elif config.get("model_type") == "detr":
        _require_plain_detr(config)
    elif re.fullmatch(_TIMM_NAME, str(config.get("architecture"))):
        require_plain_timm(config)
    else:
        return False
    return True


def _is_held_by(state: Mapping[str, np.ndarray]) -> bool:
    return any(re.fullmatch(_STEM, re.sub(_DETR_BACKBONE, "", name)) for name in state)


def _to_torchvision_names(tensors: Tensors) -> None:
    tensors.discard(_DETR_REST)
    tensors.rename(_DETR_BACKBONE, "")
    tensors.rename(r"^resnet\.", "")
    tensors.rename(r"^classifier\.1\.", "fc.")
    tensors.rename(r"^embedder\.embedder\.convolution", "conv1")
    tensors.rename(r"^embedder\.embedder\.normalization", "bn1")
    tensors.rename(r"shortcut\.convolution", "downsample.0")
    tensors.rename(r"shortcut\.normalization", "downsample.1")
    for index in range(4):
        tensors.rename(rf"^encoder\.stages\.{index}\.layers", f"layer{index + 1}")
        tensors.rename(rf"\.layer\.{index}\.convolution", f".conv{index + 1}")
        tensors.rename(rf"\.layer\.{index}\.normalization", f".bn{index + 1}")


def _measure(tensors: Tensors) -> ResNetConfig:
    stem = tensors.shape("conv1.weight", (None, 3, 7, 7))[0]
    stages, bottleneck = range(1, 5), "layer1.0.conv3.weight" in tensors
    last = "conv3" if bottleneck else "conv2"
    return ResNetConfig(
        depths=tuple(max(1, tensors.count(f"layer{s}.{{}}.conv1.weight")) for s in stages),
        channels=tuple(tensors.shape(f"layer{s}.0.{last}.weight", _ANY)[0] for s in stages),
        stem_channels=stem,
        bottleneck=bottleneck,
    )


def _block(tensors: Tensors, config: ResNetConfig, stage: int, block: int) -> Arrays:
    name = f"layer{stage + 1}.{block}"
    arrays: Arrays = {}
    for index, shape in enumerate(config.kernel_shapes(stage, block)):
        layer = tensors.folded(f"{name}.conv{index + 1}", f"{name}.bn{index + 1}", shape)
        arrays |= prefixed(f"layers.{index}", layer)
    if shortcut := config.shortcut_shape(stage, block):
        layer = tensors.folded(f"{name}.downsample.0", f"{name}.downsample.1", shortcut)
        arrays |= prefixed("shortcut", layer)
    return arrays


def _convert(tensors: Tensors, _: Config) -> Converted:
    _to_torchvision_names(tensors)
    config = _measure(tensors)
    arrays = prefixed("backbone.stem", tensors.folded("conv1", "bn1", _ANY))
    places = [(stage, block) for stage, depth in enumerate(config.depths) for block in range(depth)]
    for index, place in enumerate(places):
        arrays |= prefixed(f"backbone.blocks.{index}", _block(tensors, config, *place))
    if "fc.weight" in tensors:
        arrays |= prefixed("head.output", tensors.dense("fc", config.channels[-1]))
    return Converted({"architecture": RESNET, "config": config}, arrays)


FAMILY = Family(
    "ResNet-18, 34, 50, 101 and 152 (timm, torchvision, transformers, or inside DETR)",
    _is_named_by,
    _is_held_by,
    _convert,
)
