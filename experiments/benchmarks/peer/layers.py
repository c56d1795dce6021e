"""Layers as `torch.compile` lowers them on a CPU: oneDNN, packed weights, fused activations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Inputs = Mapping[str, np.ndarray]
Activation = Literal["none", "relu", "relu6", "gelu"]

# oneDNN's name for each, its scalars and its algorithm.
_FUSED = {
    "none": ("none", [], ""),
    "relu": ("relu", [], ""),
    "relu6": ("hardtanh", [0.0, 6.0], ""),
    "gelu": ("gelu", [], "none"),
}
_PLAIN = {
    "none": lambda x: x,
    "relu": torch.relu_,
    "relu6": lambda x: x.clamp_(0, 6),
    "gelu": functional.gelu,
}


def channels_last(images: np.ndarray) -> Tensor:
    return torch.tensor(images).permute(0, 3, 1, 2)


def normalised(inputs: Inputs) -> Callable[[Tensor], Tensor]:
    mean, deviation = (torch.tensor(inputs[x]).float().view(3, 1, 1) for x in ("mean", "deviation"))
    return lambda images: images.float().sub_(mean).div_(deviation)


def filters(kernel: np.ndarray) -> Tensor:
    """From `[k, k, I, O]`, or a depthwise `[k, k, C]`."""
    kernel = kernel if kernel.ndim == 4 else kernel[:, :, None]
    return torch.tensor(kernel).permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)


def convolution(
    kernel: np.ndarray,
    bias: np.ndarray,
    stride: int = 1,
    padding: int = 0,
    activation: Activation = "none",
) -> Callable[..., Tensor]:
    """`layer(x)`, or `layer(x, shortcut)`, which adds the shortcut before the activation."""
    weight, offset = filters(kernel), torch.tensor(bias)
    groups = len(bias) if kernel.ndim == 3 else 1
    geometry = [padding] * 2, [stride] * 2, [1, 1], groups

    def plain(x: Tensor, shortcut: Tensor | None = None) -> Tensor:
        y = functional.conv2d(x, weight, offset, stride, padding, 1, groups)
        return _PLAIN[activation](y if shortcut is None else y.add_(shortcut))

    @cache
    def packed(shape: tuple[int, ...]) -> Tensor:
        return torch.ops.mkldnn._reorder_convolution_weight(weight, *geometry, shape)

    def fused(x: Tensor, shortcut: Tensor | None = None) -> Tensor:
        convolve, layer = torch.ops.mkldnn._convolution_pointwise, (packed(x.shape), offset)
        if shortcut is None:
            return convolve.default(x, *layer, *geometry, *_FUSED[activation])
        after = (None, [], None) if activation == "none" else _FUSED[activation]
        return convolve.binary(x, shortcut, *layer, *geometry, "add", None, *after)

    return fused if torch.backends.mkldnn.is_available() else plain


def dense(
    kernel: np.ndarray, bias: np.ndarray, activation: Activation = "none"
) -> Callable[..., Tensor]:
    """On the last axis: `layer(x)`, or `layer(x, shortcut)` for a layer without an activation."""
    weight, offset = torch.tensor(kernel).T.contiguous(), torch.tensor(bias)

    def plain(x: Tensor, shortcut: Tensor | None = None) -> Tensor:
        y = _PLAIN[activation](functional.linear(x, weight, offset))
        return y if shortcut is None else y.add_(shortcut)

    if not torch.backends.mkldnn.is_available():
        return plain
    packed = torch.ops.mkldnn._reorder_linear_weight(weight, 1024)
    multiply = torch.ops.mkldnn._linear_pointwise

    def fused(x: Tensor, shortcut: Tensor | None = None) -> Tensor:
        if shortcut is None:
            return multiply.default(x, packed, offset, *_FUSED[activation])
        return multiply.binary(x, shortcut, packed, offset, "add")

    return fused
