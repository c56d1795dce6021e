"""Our Winograd convolution in PyTorch, whose kernels are transformed in advance."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from experiments.benchmarks.peer.layers import Inputs

_TILE, _SPAN = 4, 6


def tiled_convolution(inputs: Inputs, name: str) -> Callable[..., Tensor]:
    """`layer(x)` or `layer(x, shortcut)`: 3x3 at stride 1, then ReLU."""
    of_input, of_kernel, of_output = (
        torch.tensor(inputs[f"winograd.{part}"]) for part in ("input", "kernel", "output")
    )
    kernel, bias = (torch.tensor(inputs[f"{name}.{part}"]) for part in ("kernel", "bias"))
    kernels = (of_kernel @ kernel.view(9, -1)).view(_SPAN**2, *kernel.shape[2:])

    def run(x: Tensor, shortcut: Tensor | None = None) -> Tensor:
        batch, channels, height, width = x.shape
        margins = 0, 0, 1, 1 + -width % _TILE, 1, 1 + -height % _TILE
        padded = functional.pad(x.permute(0, 2, 3, 1), margins)
        tiles = padded.unfold(1, _SPAN, _TILE).unfold(2, _SPAN, _TILE)
        rows, cols = tiles.shape[1:3]
        spread = of_input @ tiles.permute(4, 5, 0, 1, 2, 3).reshape(_SPAN**2, -1)
        y = of_output @ torch.bmm(spread.view(_SPAN**2, -1, channels), kernels).flatten(1)
        y = y.view(_TILE, _TILE, batch, rows, cols, -1).permute(2, 3, 0, 4, 1, 5)
        y = y.reshape(batch, rows * _TILE, cols * _TILE, -1)[:, :height, :width]
        y = y.add_(bias).permute(0, 3, 1, 2)
        return (y if shortcut is None else y.add_(shortcut)).relu_()

    return run
