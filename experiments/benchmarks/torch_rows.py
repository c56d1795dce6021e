"""PyTorch's side of each benchmark row, run by the peers' own Python. See worker.py.

Each takes its best form: channels-last, inference mode, every core, batch norm folded, and
weights laid out so that no result needs transposing while the clock runs.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.nn import functional
from torchvision.ops import roi_pool

Inputs = dict[str, np.ndarray]
LEVELS = (6, 3, 2, 1)


def _channels_last(images: np.ndarray) -> Any:
    return torch.tensor(images).permute(0, 3, 1, 2)


def _convolution(inputs: Inputs, name: str) -> list[Any]:
    kernel = inputs[f"backbone.{name}.kernel"]
    kernel = kernel if kernel.ndim == 4 else kernel[:, :, None]
    weight = torch.tensor(kernel).permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
    return [weight, torch.tensor(inputs[f"backbone.{name}.bias"])]


def _pyramid(maps: Any) -> Any:
    levels = [functional.adaptive_max_pool2d(maps, n).permute(0, 2, 3, 1) for n in LEVELS]
    return torch.cat([level.reshape(len(maps), -1) for level in levels], dim=1)


def pool(inputs: Inputs) -> Any:
    maps = _channels_last(inputs["maps"])
    return torch.inference_mode()(lambda: _pyramid(maps)), np.asarray


def pool_gradient(inputs: Inputs) -> Any:
    maps, cotangent = (
        _channels_last(inputs["maps"]).requires_grad_(),
        torch.tensor(inputs["cotangent"]),
    )
    return (
        lambda: torch.autograd.grad(_pyramid(maps), maps, cotangent)[0],
        lambda gradient: gradient.permute(0, 2, 3, 1).numpy(),
    )


def _regions(windows: np.ndarray) -> Any:
    """A batch index, then corners that include the last cell."""
    return torch.tensor(np.pad(windows - [0, 0, 1, 1], ((0, 0), (1, 0))), dtype=torch.float32)


def _our_order(levels: Any) -> np.ndarray:
    return torch.cat([level.permute(0, 2, 3, 1).flatten(1) for level in levels], dim=1).numpy()


def pool_regions(inputs: Inputs) -> Any:
    maps, regions = _channels_last(inputs["map"][None]).contiguous(), _regions(inputs["windows"])
    return torch.inference_mode()(lambda: [roi_pool(maps, regions, n) for n in LEVELS]), _our_order


def pool_regions_threaded(inputs: Inputs) -> Any:
    """roi_pool's CPU kernel uses one core, so here Python threads share out the levels."""
    maps, regions = _channels_last(inputs["map"][None]).contiguous(), _regions(inputs["windows"])
    threads = ThreadPoolExecutor(torch.get_num_threads())
    return lambda: list(threads.map(lambda n: roi_pool(maps, regions, n), LEVELS)), _our_order


def _zf5(x: Any, layers: list[Any]) -> Any:
    for index, (weight, bias) in enumerate(layers):
        x = functional.conv2d(x, weight, bias, stride=2 if index < 2 else 1, padding=1).relu_()
        if index < 2:
            x = x * (1 + 5e-5 * functional.avg_pool2d(x * x, 3, 1, 1)).sqrt().pow(3).rsqrt()
            x = functional.max_pool2d(x, 3, 2, ceil_mode=True)
    return x


def zf5_gradient(inputs: Inputs) -> Any:
    layers = [_convolution(inputs, f"convolutions.{index}") for index in range(5)]
    weights = [tensor.requires_grad_() for layer in layers for tensor in layer]
    images = _channels_last(inputs["images"])

    def work() -> Any:
        for weight in weights:
            weight.grad = None
        for part in images.split(2):  # As on our side: it is faster than the whole batch.
            _zf5(part, layers).sum().backward()
        return weights[0].grad

    return work, lambda gradient: gradient.permute(2, 3, 1, 0).numpy()


def scoring(inputs: Inputs) -> Any:
    layers = [_convolution(inputs, f"convolutions.{index}") for index in range(5)]
    order = np.split(np.arange(12800).reshape(50, 256), [36, 45, 49])
    rows = np.concatenate([level.T.ravel() for level in order])
    fc6, regressors = (
        torch.tensor(inputs[k][rows]) for k in ("head.hidden.0.kernel", "regressors")
    )
    fc7, svms = (torch.tensor(inputs[f"head.{k}.kernel"]) for k in ("hidden.1", "output"))
    biases = [torch.tensor(inputs[f"head.{k}.bias"]) for k in ("hidden.0", "hidden.1", "output")]
    image, regions = _channels_last(inputs["image"][None]), _regions(inputs["windows"])

    def work() -> Any:
        maps = _zf5(image.float() - 128, layers).contiguous()
        pooled = torch.cat([roi_pool(maps, regions, n).flatten(1) for n in LEVELS], dim=1)
        hidden = torch.addmm(biases[1], torch.addmm(biases[0], pooled, fc6).relu_(), fc7).relu_()
        return torch.addmm(biases[2], hidden, svms), pooled @ regressors

    return torch.inference_mode()(work), lambda result: result[0].numpy()


def lite0_features(inputs: Inputs) -> Any:
    names = {
        key[len("backbone.") : -len(".bias")]
        for key in inputs
        if key.startswith("backbone.") and key.endswith(".bias")
    }
    layers = {name: _convolution(inputs, name) for name in names}

    def convolve(x: Any, name: str, stride: int = 1) -> Any:
        weight, bias = layers[name]
        padding, groups = weight.shape[2] - stride, x.shape[1] // weight.shape[1]
        x = functional.pad(x, (0, 1, 0, 1)) if padding % 2 else x
        return functional.conv2d(x, weight, bias, stride, padding // 2, groups=groups)

    def describe(file: str) -> Any:
        image = Image.open(file).convert("RGB")
        width, height = (round(side * (224 / min(image.size))) for side in image.size)
        pixels = np.asarray(image.resize((width, height), Image.Resampling.BICUBIC))
        x = convolve((_channels_last(pixels[None]).float() - 127) / 128, "stem", 2).clamp_(0, 6)
        for index, stride in enumerate(inputs["strides"].tolist()):
            y = convolve(x, f"blocks.{index}.expand").clamp_(0, 6) if index else x
            y = convolve(y, f"blocks.{index}.depthwise", stride).clamp_(0, 6)
            y = convolve(y, f"blocks.{index}.project")
            x = y.add_(x) if y.shape == x.shape else y
        return functional.normalize(_pyramid(convolve(x, "top").clamp_(0, 6)))

    work = torch.inference_mode()(lambda: torch.cat([describe(file) for file in inputs["files"]]))
    return work, lambda result: result[::20].numpy()
