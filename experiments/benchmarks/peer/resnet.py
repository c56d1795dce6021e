"""A ResNet in PyTorch, from our arrays, in which batch norms are already folded."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

from experiments.benchmarks.peer.layers import Activation, Inputs, convolution, dense, normalised
from experiments.benchmarks.peer.winograd import tiled_convolution


def _layer(
    inputs: Inputs, name: str, activation: Activation, stride: int, tiled_to: int = 0
) -> Callable[..., Tensor]:
    kernel, bias = inputs[f"backbone.{name}.kernel"], inputs[f"backbone.{name}.bias"]
    if (len(kernel), stride) == (3, 1) and len(bias) <= tiled_to:
        return tiled_convolution(inputs, f"backbone.{name}")
    return convolution(kernel, bias, stride, len(kernel) // 2, activation)


def _block(inputs: Inputs, name: str, stride: int, tiled_to: int) -> Callable[[Tensor], Tensor]:
    strides = (1, stride, 1) if f"backbone.{name}.layers.2.kernel" in inputs else (stride, 1)
    *first, last = (
        _layer(inputs, f"{name}.layers.{index}", "relu", step, tiled_to)
        for index, step in enumerate(strides)
    )
    projects = f"backbone.{name}.shortcut.kernel" in inputs
    shortcut = _layer(inputs, f"{name}.shortcut", "none", stride) if projects else lambda x: x

    def run(x: Tensor) -> Tensor:
        branch = x
        for layer in first:
            branch = layer(branch)
        return last(branch, shortcut(x))

    return run


def resnet(inputs: Inputs, tiled_to: int) -> Callable[[Tensor], Tensor]:
    """From pixels to logits. 3x3 layers of up to `tiled_to` channels take Winograd's form."""
    stem, normalise = _layer(inputs, "stem", "relu", 2), normalised(inputs)
    strides = inputs["strides"].tolist()
    blocks = [_block(inputs, f"blocks.{i}", stride, tiled_to) for i, stride in enumerate(strides)]
    classify = dense(inputs["head.output.kernel"], inputs["head.output.bias"])

    def run(images: Tensor) -> Tensor:
        x = functional.max_pool2d(stem(normalise(images)), 3, 2, 1)
        for block in blocks:
            x = block(x)
        return classify(x.mean((2, 3)))

    return run
