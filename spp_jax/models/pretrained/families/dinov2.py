"""DINOv2 in transformers' naming, with or without a classifier."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.backbones.configs import DINOV2, DinoV2Config
from spp_jax.models.pretrained.families.base import (
    IMAGENET_PREPROCESSING,
    Arrays,
    Config,
    Converted,
    Family,
    UnknownArchitectureError,
    require_settings,
)
from spp_jax.models.pretrained.families.tensors import Tensors, prefixed

# Of every published size, and so of a file that comes with no config.
_HEAD_WIDTH = 64
_EMBED, _POSITIONS = "embeddings.patch_embeddings.projection", "embeddings.position_embeddings"
# From the names in transformers' files to those of its modules, which a state_dict has.
_RENAMED = {
    r"^dinov2\.": "",
    r"attention\.attention\.(q|k|v)(uery|ey|alue)": r"attention.\1_proj",
    r"attention\.output\.dense": "attention.o_proj",
    r"mlp\.(weights_out|down_proj)": "mlp.fc2",
}


def _is_named_by(config: Config) -> bool:
    if config.get("model_type") != "dinov2":
        return False
    require_settings(config, qkv_bias=True)
    if not config.get("use_swiglu_ffn"):
        require_settings(config, hidden_act="gelu")
    return True


def _is_held_by(state: Mapping[str, np.ndarray]) -> bool:
    return any(name.endswith("encoder.layer.0.layer_scale1.lambda1") for name in state)


def _measure(tensors: Tensors, config: Config) -> DinoV2Config:
    width, _, patch, _ = tensors.shape(f"{_EMBED}.weight", (None, 3, None, None))
    if "num_attention_heads" not in config and width % _HEAD_WIDTH:
        raise UnknownArchitectureError(f"a width of {width} needs a config.json to count its heads")
    heads = config.get("num_attention_heads", width // _HEAD_WIDTH)
    epsilon = config.get("layer_norm_eps", DinoV2Config.epsilon)
    if not isinstance(heads, int) or heads < 1 or width % heads:
        raise InputError(f"num_attention_heads in config.json must divide {width}; got {heads!r}")
    if not isinstance(epsilon, float) or not 0 < epsilon < 1:
        raise InputError(f"layer_norm_eps in config.json must be from 0 to 1; got {epsilon!r}")
    return DinoV2Config(
        width=width,
        depth=tensors.count("encoder.layer.{}.norm1.weight"),
        heads=heads,
        hidden=tensors.shape("encoder.layer.0.mlp.fc2.weight", (width, None))[1],
        swiglu="encoder.layer.0.mlp.fc1.weight" not in tensors,
        patch=patch,
        grid=max(1, math.isqrt(tensors.shape(_POSITIONS, (1, None, width))[1] - 1)),
        epsilon=epsilon,
    )


def _norm(tensors: Tensors, name: str, width: int) -> Arrays:
    parts = {"scale": "weight", "bias": "bias"}
    return {ours: tensors.take(f"{name}.{theirs}", (width,)) for ours, theirs in parts.items()}


def _side_by_side(tensors: Tensors, names: Sequence[str], inputs: int, outputs: int) -> Arrays:
    layers = [tensors.dense(name, inputs, outputs) for name in names]
    return {part: np.concatenate([each[part] for each in layers], axis=-1) for part in layers[0]}


def _expansion(tensors: Tensors, mlp: str, config: DinoV2Config) -> Arrays:
    if not config.swiglu:
        return tensors.dense(f"{mlp}.fc1", config.width, config.hidden)
    if f"{mlp}.weights_in.weight" in tensors:
        return tensors.dense(f"{mlp}.weights_in", config.width, 2 * config.hidden)
    halves = f"{mlp}.gate_proj", f"{mlp}.up_proj"
    return _side_by_side(tensors, halves, config.width, config.hidden)


def _block(tensors: Tensors, name: str, config: DinoV2Config) -> Arrays:
    width, qkv = config.width, [f"{name}.attention.{part}_proj" for part in "qkv"]
    return {
        **prefixed("attention_norm", _norm(tensors, f"{name}.norm1", width)),
        **prefixed("qkv", _side_by_side(tensors, qkv, width, width)),
        **prefixed("project", tensors.dense(f"{name}.attention.o_proj", width, width)),
        "attention_gain": tensors.take(f"{name}.layer_scale1.lambda1", (width,)),
        **prefixed("mlp_norm", _norm(tensors, f"{name}.norm2", width)),
        **prefixed("expand", _expansion(tensors, f"{name}.mlp", config)),
        **prefixed("contract", tensors.dense(f"{name}.mlp.fc2", config.hidden, width)),
        "mlp_gain": tensors.take(f"{name}.layer_scale2.lambda1", (width,)),
    }


def _convert(tensors: Tensors, stated: Config) -> Converted:
    for pattern, replacement in _RENAMED.items():
        tensors.rename(pattern, replacement)
    tensors.discard(r"embeddings\.mask_token")  # It stands for hidden patches in pretraining.
    config = _measure(tensors, stated)
    width, patch, grid = config.width, config.patch, config.grid
    positions = tensors.take(_POSITIONS, (1, 1 + grid * grid, width))[0]
    backbone = {
        **prefixed("embed", tensors.convolution(_EMBED, (patch, patch, 3, width))),
        "positions": positions[1:].reshape(grid, grid, width),
        "class_token": tensors.take("embeddings.cls_token", (1, 1, width))[0, 0] + positions[0],
        **prefixed("norm", _norm(tensors, "layernorm", width)),
    }
    for index in range(config.depth):
        backbone |= prefixed(f"blocks.{index}", _block(tensors, f"encoder.layer.{index}", config))
    arrays = prefixed("backbone", backbone)
    if "classifier.weight" in tensors:  # It reads the class token, then the mean patch token.
        arrays |= prefixed("head.output", tensors.dense("classifier", 2 * width))
    preprocessing = replace(IMAGENET_PREPROCESSING, resample="bicubic")
    return Converted(
        {"architecture": DINOV2, "config": config}, arrays, preprocessing=preprocessing
    )


FAMILY = Family("DINOv2 without registers (transformers)", _is_named_by, _is_held_by, _convert)
