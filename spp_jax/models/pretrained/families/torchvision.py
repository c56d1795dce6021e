"""AlexNet and VGG-16 from torchvision's files, with their fc layers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spp_jax.models.backbones.configs import ALEXNET, VGG16
from spp_jax.models.pretrained.families.base import Arrays, Config, Converted, Family
from spp_jax.models.pretrained.families.tensors import Tensors, prefixed
from spp_jax.models.specs import HeadConfig


@dataclass(frozen=True)
class _Layout:
    # The side of each convolution's kernel, by its place in `features`.
    kernels: Mapping[int, int]
    # The places in `classifier` of fc6, fc7 and the logits.
    dense: tuple[int, int, int]
    # The side of the adaptive average pool, which is a pyramid of one level.
    bins: int


_LAYOUTS = {
    ALEXNET: _Layout({0: 11, 3: 5, 6: 3, 8: 3, 10: 3}, (1, 4, 6), 6),
    VGG16: _Layout(
        dict.fromkeys((0, 2, 5, 7, 10, 12, 14, 17, 19, 21, 24, 26, 28), 3), (0, 3, 6), 7
    ),
}


def _is_held_by(state: Mapping[str, np.ndarray]) -> bool:
    return "features.0.weight" in state


def _head(tensors: Tensors, layout: _Layout, channels: int) -> tuple[Arrays, tuple[int, ...]]:
    first, second, last = (f"classifier.{place}" for place in layout.dense)
    fc6 = tensors.dense(first, layout.bins**2 * channels)
    fc7 = tensors.dense(second, len(fc6["bias"]))
    logits = tensors.dense(last, len(fc7["bias"]))
    # PyTorch flattens channel by channel, and `pool` bin by bin.
    by_channel = fc6["kernel"].reshape(channels, layout.bins**2, -1)
    fc6["kernel"] = by_channel.swapaxes(0, 1).reshape(fc6["kernel"].shape)
    arrays = prefixed("hidden.0", fc6) | prefixed("hidden.1", fc7) | prefixed("output", logits)
    return prefixed("head", arrays), (len(fc6["bias"]), len(fc7["bias"]))


def _convert(tensors: Tensors, _: Config) -> Converted:
    is_vgg = tensors.shape("features.0.weight", (None, 3, None, None))[2] == 3
    architecture = VGG16 if is_vgg else ALEXNET
    layout, filters = _LAYOUTS[architecture], [3]
    arrays: Arrays = {}
    for index, (place, side) in enumerate(layout.kernels.items()):
        layer = tensors.convolution(f"features.{place}", (side, side, filters[-1], None))
        arrays |= prefixed(f"backbone.convolutions.{index}", layer)
        filters.append(len(layer["bias"]))
    head, hidden = _head(tensors, layout, filters[-1])
    return Converted(
        {"architecture": architecture, "filters": filters[1:]},
        arrays | head,
        HeadConfig(levels=(layout.bins,), reduction="mean", hidden=hidden),
    )


# torchvision's files come with no config.
FAMILY = Family("AlexNet and VGG-16 (torchvision)", lambda _: False, _is_held_by, _convert)
