"""What a graph's tensors hold on a sample of images."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from spp_jax.export.lowering.graph import Graph
from spp_jax.export.session import Session
from spp_jax.shapes import Float, Host, UInt8

# Of each tensor, over all images.
_SAMPLED_VALUES = 2**20


class Observed(NamedTuple):
    """Each channel's least and greatest value, and all channels at a few random places."""

    low: Float[Host, "C"]
    high: Float[Host, "C"]
    rows: Float[Host, "N C"]


def observe(
    graph: Graph, axes: Mapping[str, int], inputs: Iterable[UInt8[Host, "H W 3"]], count: int
) -> dict[str, Observed]:
    """`axes` names the tensors, and each one's axis of channels. There are `count` inputs."""
    if not axes:
        return {}
    watched = copy.copy(graph)
    watched.outputs = {name: name for name in axes}
    session = Session(watched.as_model().SerializeToString(), "the model")
    random, parts = np.random.default_rng(0), {name: list[Observed]() for name in axes}
    for pixels in inputs:
        for name, tensor in session(pixels).items():
            channels = np.moveaxis(tensor, axes[name], 0).reshape(tensor.shape[axes[name]], -1)
            wanted = min(-(-_SAMPLED_VALUES // (count * len(channels))), channels.shape[1])
            places = random.choice(channels.shape[1], wanted, replace=False)
            parts[name].append(Observed(channels.min(1), channels.max(1), channels[:, places].T))

    def joined(each: list[Observed]) -> Observed:
        lows, highs, rows = zip(*each, strict=True)
        return Observed(np.min(lows, axis=0), np.max(highs, axis=0), np.concatenate(rows))

    return {name: joined(parts.pop(name)) for name in axes}
