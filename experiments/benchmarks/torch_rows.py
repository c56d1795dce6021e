"""PyTorch's side of each benchmark row, run by the peers' own Python. See worker.py.

Each takes its best form: channels-last, inference mode, every core, batch norms folded, and
every short cut that our side takes. Where the best depends on the machine, a row offers several.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torchvision.ops import roi_pool

from experiments.benchmarks.peer.detector import Detector
from experiments.benchmarks.peer.dinov2 import dinov2
from experiments.benchmarks.peer.layers import Inputs, channels_last, convolution, dense, filters
from experiments.benchmarks.peer.lite import lite
from experiments.benchmarks.peer.regions import pool_windows, pyramid
from experiments.benchmarks.peer.resnet import resnet
from experiments.benchmarks.peer.threads import SCHEDULES, in_turn, side_by_side
from experiments.benchmarks.worker import Side, best_detections

LEVELS = (6, 3, 2, 1)
_ZF5_STRIDES = (2, 2, 1, 1, 1)
_WINDOWS_PER_CALL = 50


def _pyramid(maps: Tensor) -> Tensor:
    levels = pyramid(partial(functional.adaptive_max_pool2d, maps), LEVELS)
    return torch.cat(levels, dim=1).flatten(1)


def pool(inputs: Inputs) -> Side:
    return partial(torch.inference_mode()(_pyramid), channels_last(inputs["maps"])), np.asarray


def pool_gradient(inputs: Inputs) -> Side:
    maps = channels_last(inputs["maps"]).requires_grad_()
    cotangent = torch.tensor(inputs["cotangent"])
    return (
        lambda: torch.autograd.grad(_pyramid(maps), maps, cotangent)[0],
        lambda gradient: gradient.permute(0, 2, 3, 1).numpy(),
    )


def pool_regions(inputs: Inputs) -> Side:
    """roi_pool's CPU kernel uses one core, so Python threads share out the windows."""
    maps = channels_last(inputs["map"][None]).contiguous()
    # A batch index, then corners that include the last cell.
    regions = torch.tensor(np.pad(inputs["windows"] - [0, 0, 1, 1], ((0, 0), (1, 0)))).float()

    @torch.inference_mode()
    def of_part(part: Tensor) -> list[Tensor]:
        # Deriving the other levels is faster channels-last, even with this copy.
        finest = roi_pool(maps, part, LEVELS[0]).contiguous(memory_format=torch.channels_last)
        return pyramid(lambda _: finest, LEVELS)

    return (
        partial(side_by_side, of_part, regions.split(_WINDOWS_PER_CALL)),
        lambda parts: torch.cat([torch.cat(x, dim=1).flatten(1) for x in parts]).numpy(),
    )


def pool_regions_by_table(inputs: Inputs) -> Side:
    run = partial(pool_windows, torch.tensor(inputs["map"]), inputs["windows"], LEVELS)
    return {name: partial(run, schedule=each) for name, each in SCHEDULES.items()}, np.asarray


def _zf5_weights(inputs: Inputs) -> list[tuple[np.ndarray, np.ndarray]]:
    names = (f"backbone.convolutions.{index}" for index in range(5))
    return [(inputs[f"{name}.kernel"], inputs[f"{name}.bias"]) for name in names]


def _zf5(x: Tensor, layers: Sequence[Callable[[Tensor], Tensor]]) -> Tensor:
    for index, layer in enumerate(layers):
        x = layer(x)
        if index < 2:
            # Square roots are much cheaper than a general power.
            root = functional.avg_pool2d(x * x, 3, 1, 1).mul_(5e-5).add_(1).rsqrt_()
            x = functional.max_pool2d(x * root * root.sqrt(), 3, 2, ceil_mode=True)
    return x


def zf5_gradient(inputs: Inputs) -> Side:
    pairs = [(filters(kernel), torch.tensor(bias)) for kernel, bias in _zf5_weights(inputs)]
    weights = [tensor.requires_grad_() for pair in pairs for tensor in pair]
    layers = [
        lambda x, pair=pair, stride=stride: functional.conv2d(x, *pair, stride, 1).relu_()
        for pair, stride in zip(pairs, _ZF5_STRIDES, strict=True)
    ]
    images = channels_last(inputs["images"])

    def work(schedule: Callable[..., object], size: int) -> Tensor:
        for weight in weights:
            weight.grad = None
        schedule(lambda part: _zf5(part, layers).sum().backward(), images.split(size))
        return weights[0].grad

    forms = {
        f"parts of {size}, {name}": partial(work, schedule, size)
        for name, schedule in SCHEDULES.items()
        for size in (4, 8)
    }
    return forms, lambda gradient: gradient.permute(2, 3, 1, 0).numpy()


def scoring(inputs: Inputs) -> Side:
    layers = [
        convolution(*pair, stride, 1, "relu")
        for pair, stride in zip(_zf5_weights(inputs), _ZF5_STRIDES, strict=True)
    ]
    heads = []
    for name in ("head.hidden.0", "head.hidden.1"):
        if (basis := inputs.get(f"{name}.basis")) is not None:
            heads.append(dense(basis, np.zeros_like(basis[0])))
        heads.append(dense(inputs[f"{name}.kernel"], inputs[f"{name}.bias"], "relu"))
    heads.append(dense(inputs["head.output.kernel"], inputs["head.output.bias"]))
    regress = dense(inputs["regressors"], np.zeros_like(inputs["regressors"][0]))
    image = channels_last(inputs["image"][None])

    @torch.inference_mode()
    def work() -> tuple[Tensor, Tensor]:
        cells = _zf5(image.float().sub_(128), layers)[0].permute(1, 2, 0)
        distinct, index = np.unique(inputs["windows"], axis=0, return_inverse=True)
        x = pooled = pool_windows(cells, distinct, LEVELS)
        for head in heads:
            x = head(x)
        return x[index.ravel()], regress(pooled)[index.ravel()]

    return work, lambda result: result[0].numpy()


def _batched(inputs: Inputs, networks: Mapping[str, Callable[[Tensor], Tensor]]) -> Side:
    """Each network, named by what it adds to a form's name, in each batch size and schedule."""
    images = channels_last(inputs["images"])
    forms = {
        f"batches of {size}, {name}{variant}": partial(
            schedule, torch.inference_mode()(network), images.split(size)
        )
        for variant, network in networks.items()
        for name, schedule in SCHEDULES.items()
        for size in inputs["batch_sizes"].tolist()
    }
    return forms, lambda batches: torch.cat(batches).numpy()


def lite0(inputs: Inputs) -> Side:
    backbone = lite(inputs)
    classify = dense(inputs["head.output.kernel"], inputs["head.output.bias"])
    return _batched(inputs, {"": lambda batch: classify(backbone(batch)[1][-1].mean((2, 3)))})


def resnet_logits(inputs: Inputs) -> Side:
    tiled = {f", Winograd to {most} channels": resnet(inputs, most) for most in (128, 256)}
    return _batched(inputs, {"": resnet(inputs, 0), **tiled})


def dinov2_features(inputs: Inputs) -> Side:
    return _batched(inputs, {"": dinov2(inputs)})


def detect_in_turn(inputs: Inputs) -> Side:
    return partial(in_turn, Detector(inputs), inputs["files"].tolist()), best_detections


def detect_stream(inputs: Inputs) -> Side:
    return partial(side_by_side, Detector(inputs), inputs["files"].tolist()), best_detections
