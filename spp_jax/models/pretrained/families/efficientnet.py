"""EfficientNet-Lite0 and Lite2, in timm's naming and in that of the packages on PyPI."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from spp_jax.models.names import LITE0, LITE2
from spp_jax.models.pretrained.families.base import (
    Arrays,
    Config,
    Converted,
    Family,
    UnknownArchitectureError,
    require_plain_timm,
)
from spp_jax.models.pretrained.families.tensors import Tensors, prefixed
from spp_jax.models.specs import Preprocessing
from spp_jax.progress import warn_once

# Without the prefix, timm's Lite0 pads otherwise and has another epsilon.
_TIMM_NAME = r"tf_efficientnet_lite[02](\..*)?"
_TIMM_STEM, _PACKAGE_STEM = "conv_stem.weight", "_conv_stem.weight"
# The name and the input size, by the number of blocks and the last one's channels.
_VARIANTS = {(16, 320): (LITE0, 224), (21, 352): (LITE2, 260)}
_STAGES = 7
_EPSILON = 1e-3
_POINTWISE, _DEPTHWISE = (1, 1, None, None), (None, None, 1, None)

# Each of our layers' convolution and batch norm.
_Layers = dict[str, tuple[str, str]]


def _is_named_by(config: Config) -> bool:
    if not re.fullmatch(_TIMM_NAME, str(config.get("architecture"))):
        return False
    require_plain_timm(config)
    return True


def _is_held_by(state: Mapping[str, np.ndarray]) -> bool:
    return _TIMM_STEM in state or _PACKAGE_STEM in state


def _timm_blocks(tensors: Tensors) -> list[_Layers]:
    blocks = []
    for stage in range(_STAGES):
        for repeat in range(tensors.count(f"blocks.{stage}.{{}}.conv_dw.weight")):
            at = f"blocks.{stage}.{repeat}"
            parts = {"depthwise": "conv_dw", "project": "conv_pw"}
            if f"{at}.conv_pwl.weight" in tensors:
                parts = {"expand": "conv_pw", "depthwise": "conv_dw", "project": "conv_pwl"}
            numbered = enumerate(parts.items(), start=1)
            blocks.append({ours: (f"{at}.{conv}", f"{at}.bn{n}") for n, (ours, conv) in numbered})
    return blocks


def _package_blocks(tensors: Tensors) -> list[_Layers]:
    return [
        {
            part: (f"_blocks.{block}._{part}_conv", f"_blocks.{block}._bn{norm}")
            for norm, part in enumerate(("expand", "depthwise", "project"))
            if f"_blocks.{block}._{part}_conv.weight" in tensors
        }
        for block in range(tensors.count("_blocks.{}._depthwise_conv.weight"))
    ]


def _block(tensors: Tensors, layers: _Layers) -> Arrays:
    arrays: Arrays = {}
    for part, names in layers.items():
        layer = tensors.folded(*names, _DEPTHWISE if part == "depthwise" else _POINTWISE, _EPSILON)
        if part == "depthwise":
            layer["kernel"] = layer["kernel"][:, :, 0]
        arrays |= prefixed(part, layer)
    return arrays


def _convert(tensors: Tensors, config: Config) -> Converted:
    # The usual ImageNet mean and deviation would raise no error, and cost much accuracy.
    if is_timm := _TIMM_STEM in tensors:
        stem, top, output = ("conv_stem", "bn1"), ("conv_head", "bn2"), "classifier"
        blocks, mean, deviation = _timm_blocks(tensors), 127.5, 127.5
    else:
        stem, top, output = ("_conv_stem", "_bn0"), ("_conv_head", "_bn1"), "_fc"
        blocks, mean, deviation = _package_blocks(tensors), 127.0, 128.0
    width, channels, _, _ = tensors.shape(f"{top[0]}.weight", (None, None, 1, 1))
    if (len(blocks), channels) not in _VARIANTS:
        raise UnknownArchitectureError(f"it has {len(blocks)} blocks, the last {channels} wide")
    name, size = _VARIANTS[len(blocks), channels]
    arrays = prefixed("backbone.stem", tensors.folded(*stem, (3, 3, 3, None), _EPSILON))
    for index, layers in enumerate(blocks):
        arrays |= prefixed(f"backbone.blocks.{index}", _block(tensors, layers))
    arrays |= prefixed("backbone.top", tensors.folded(*top, _POINTWISE, _EPSILON))
    if f"{output}.weight" in tensors:
        arrays |= prefixed("head.output", tensors.dense(output, width))
    tensors.require_all_taken()  # Before the warning, which another network has no need of.
    if is_timm and not config.get("architecture"):
        variant = name.replace("-", "_")
        warn_once(
            f"With no config.json, these weights are taken for timm's tf_{variant}. Those of its "
            f"{variant} look the same, and would give wrong results"
        )
    preprocessing = Preprocessing((mean,) * 3, (deviation,) * 3, size, "bicubic")
    return Converted({"architecture": name}, arrays, preprocessing=preprocessing)


FAMILY = Family(
    "EfficientNet-Lite0 and Lite2 (timm's tf_efficientnet_lite0 and tf_efficientnet_lite2)",
    _is_named_by,
    _is_held_by,
    _convert,
)
