"""EfficientNet-Lite in PyTorch, from our arrays, in which batch norms are already folded."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from experiments.benchmarks.peer.layers import Activation, Inputs, convolution


def layer(
    inputs: Inputs, name: str, activation: Activation = "none", stride: int = 1, padding: int = 0
) -> Callable[..., Tensor]:
    weights = inputs[f"backbone.{name}.kernel"], inputs[f"backbone.{name}.bias"]
    return convolution(*weights, stride, padding, activation)


def _block(inputs: Inputs, index: int, stride: int) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """It gives its output, and the wide map that it made of its input."""
    name = f"blocks.{index}"
    size = len(inputs[f"backbone.{name}.depthwise.kernel"])
    # A strided layer pads one cell less before than after. Padding a whole stride more on both
    # sides, and dropping the first outputs, spares a copy of the wide map.
    padding = size // 2 + stride - 1
    expand = layer(inputs, f"{name}.expand", "relu6") if index else lambda x: x
    depthwise = layer(inputs, f"{name}.depthwise", "relu6", stride, padding)
    project = layer(inputs, f"{name}.project")
    outputs = len(inputs[f"backbone.{name}.project.bias"])

    def run(x: Tensor) -> tuple[Tensor, Tensor]:
        wide = expand(x)
        if stride > 1:
            narrow = project(depthwise(wide))[:, :, 1:, 1:]
            return narrow.contiguous(memory_format=torch.channels_last), wide
        return project(depthwise(wide), x if x.shape[1] == outputs else None), wide

    return run


def lite(inputs: Inputs) -> Callable[[Tensor], tuple[list[Tensor], list[Tensor]]]:
    """From pixels, in multiples of 32, to the narrow and the wide maps at strides 8, 16 and 32."""
    strides = inputs["strides"].tolist()
    stem, top = layer(inputs, "stem", "relu6", 2), layer(inputs, "top", "relu6")
    blocks = [_block(inputs, *pair) for pair in enumerate(strides)]
    taps = [index for index, stride in enumerate(strides) if stride > 1][-2:]

    def run(images: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        x, narrow, wide = (
            stem(functional.pad(images.float().sub_(127).div_(128), (0, 1) * 2)),
            [],
            [],
        )
        for index, block in enumerate(blocks):
            y, expanded = block(x)
            if index in taps:
                narrow.append(x)
                wide.append(expanded)
            x = y
        return [*narrow, x], [*wide, top(x)]

    return run
