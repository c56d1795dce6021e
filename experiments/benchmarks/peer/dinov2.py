"""DINOv2 in PyTorch, from our arrays, with one product for queries, keys and values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from experiments.benchmarks.peer.layers import Inputs, convolution, dense, normalised

_HEAD_WIDTH, _EPSILON = 64, 1e-6


def _norm(inputs: Inputs, name: str) -> Callable[[Tensor], Tensor]:
    scale, bias = (torch.tensor(inputs[f"{name}.{part}"]) for part in ("scale", "bias"))
    return lambda x: functional.layer_norm(x, scale.shape, scale, bias, _EPSILON)


def _block(inputs: Inputs, name: str) -> Callable[[Tensor], Tensor]:
    def weights(layer: str, gain: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        factor = inputs[f"{name}.{gain}"] if gain else 1
        return inputs[f"{name}.{layer}.kernel"] * factor, inputs[f"{name}.{layer}.bias"] * factor

    first_norm, second_norm = (_norm(inputs, f"{name}.{x}_norm") for x in ("attention", "mlp"))
    qkv, project = dense(*weights("qkv")), dense(*weights("project", "attention_gain"))
    expand, contract = dense(*weights("expand"), "gelu"), dense(*weights("contract", "mlp_gain"))

    def run(x: Tensor) -> Tensor:
        heads = qkv(first_norm(x)).unflatten(2, (3, -1, _HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        x = project(functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2), x)
        return contract(expand(second_norm(x)), x)

    return run


def dinov2(inputs: Inputs) -> Callable[[Tensor], Tensor]:
    """From pixels to the class token and the mean patch token."""
    kernel, normalise = inputs["backbone.embed.kernel"], normalised(inputs)
    embed = convolution(kernel, inputs["backbone.embed.bias"], len(kernel))
    depth = sum(name.endswith(".qkv.kernel") for name in inputs)
    blocks = [_block(inputs, f"backbone.blocks.{index}") for index in range(depth)]
    norm, first = _norm(inputs, "backbone.norm"), torch.tensor(inputs["backbone.class_token"])

    @cache
    def positions(size: tuple[int, ...]) -> Tensor:
        learned = torch.tensor(inputs["backbone.positions"]).permute(2, 0, 1)[None]
        return functional.interpolate(learned, size, mode="bicubic")

    def run(images: Tensor) -> Tensor:
        patches = embed(normalise(images))
        patches = patches.add_(positions(patches.shape[2:])).flatten(2).transpose(1, 2)
        x = torch.cat([first.expand(len(images), 1, -1), patches], dim=1)
        for block in blocks:
            x = block(x)
        x = norm(x)
        return torch.cat([x[:, 0], x[:, 1:].mean(1)], dim=1)

    return run
