"""The learned proposer: every cell of a few maps predicts classes and a box around itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.specs import MapSpec
from spp_jax.ops.boxes import box_iou, clip_boxes
from spp_jax.ops.dispatch import replaceable
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import portable_convolve
from spp_jax.ops.suppression import nms
from spp_jax.shapes import AnyArray, Array, Float, Host

Weights: TypeAlias = Mapping[str, AnyArray]

_SAME, _HALVING = SlidingWindow(3, 1, (1, 1)), SlidingWindow(3, 2, (1, 1))
_COARSEST_STRIDE = 32
# An untrained cell finds nothing, in a box that reaches this many cells to each side.
_FIRST_LOGIT, _FIRST_REACH = -5.0, 2.0
_CELLS_PER_WINDOW, _DISTINCT_IOU, _VOTING_IOU = 8, 0.7, 0.7
_OVERLAP_POWER = 4
CENTRING = 0.3


@dataclass(frozen=True)
class Level:
    geometry: Geometry
    width: int
    depth: int
    # The backbone's map, or None for a level that halves the one before it.
    source: str | None
    channels: int


def levels_for(
    specs: Mapping[str, MapSpec], widths: Sequence[int], depths: Sequence[int]
) -> tuple[Level, ...]:
    """From the finest. A backbone that stops short of stride 32 gets levels that go on."""
    maps: list[tuple[str | None, MapSpec]] = list(specs.items())
    while (last := maps[-1][1]).geometry.stride < 0.75 * _COARSEST_STRIDE:
        maps.append((None, MapSpec(Geometry((*last.geometry.layers, _HALVING)), last.channels)))
    added = sum(name is None for name, _ in maps)
    if added >= len(widths):
        raise InputError(
            f"the backbone's last map has stride {maps[-added - 1][1].geometry.stride}, so widths "
            f"and depths need at least {added + 1} levels; got {len(widths)}"
        )
    count = min(len(maps), len(widths))
    return tuple(
        Level(spec.geometry, width, depth, name, spec.channels)
        for (name, spec), width, depth in zip(
            maps[-count:], widths[-count:], depths[-count:], strict=True
        )
    )


def new_layer(
    name: str, inputs: int, outputs: int, gain: float, random: np.random.Generator, bias: float = 0
) -> dict[str, Host]:
    kernel = random.normal(0, gain / math.sqrt(inputs), (inputs, outputs)).astype(np.float32)
    return {f"{name}.kernel": kernel, f"{name}.bias": np.full(outputs, bias, np.float32)}


def initial_weights(
    levels: Sequence[Level],
    class_count: int,
    sample: Mapping[str, Float[Host, "B h w C"]],
    random: np.random.Generator,
) -> dict[str, Float[Host, "..."]]:
    """`sample` gives the statistics that standardise each map."""
    weights: dict[str, np.ndarray] = {}

    def layer(name: str, inputs: int, outputs: int, gain: float, bias: float = 0) -> None:
        weights.update(new_layer(name, inputs, outputs, gain, random, bias))

    for name, cells in sample.items():
        spread = cells.std(axis=(0, 1, 2))
        weights[f"{name}.mean"] = cells.mean(axis=(0, 1, 2))
        weights[f"{name}.gain"] = 1 / (spread + 0.1 * spread.mean() + 1e-12)
    for i, level in enumerate(levels):
        layer(f"{i}.input", level.channels, level.width, 0.8)
        if i and level.source:
            layer(f"{i}.below", 4 * levels[i - 1].channels, level.width, 0.5)
        if i + 1 < len(levels):
            layer(f"{i}.above", levels[i + 1].width, level.width, 0.5)
        for j in range(level.depth):
            layer(f"{i}.block{j}", 9 * level.width, level.width, 0.5)
        layer(f"{i}.classes", level.width, class_count, 0.05, _FIRST_LOGIT)
        layer(f"{i}.sides", level.width, 4, 0.05, math.log(_FIRST_REACH))
    return {name: array.astype(np.float32) for name, array in weights.items()}


class Cells(NamedTuple):
    """Every level's cells, row by row, from the finest level."""

    logits: Float[Array, "*batch N K"]
    boxes: Float[Array, "*batch N 4"]


def cell_centres(geometry: Geometry, size: Sequence[int]) -> Float[Host, "N 2"]:
    """`(x, y)` in an input of `size = (height, width)`."""
    ys, xs = np.mgrid[: geometry.output_size(size[0]), : geometry.output_size(size[1])]
    cells = np.stack([xs.ravel(), ys.ravel()], axis=1)
    return (geometry.offset + 0.5 + geometry.stride * cells).astype(np.float32)


def _row(vector: AnyArray) -> AnyArray:
    return vector[None, None, None]


def leaky(x: Array) -> Array:
    return jnp.maximum(x, 0.1 * x)


def activated(x: Array) -> Array:
    """Leaky and roughly centred, so that a high rate kills no unit. Normalising costs far more."""
    return leaky(x) - CENTRING


def _fitted(cells: Array, rows: int, cols: int) -> Array:
    """Cut, or extended by its edge: a backbone's maps need not halve exactly."""
    cells = cells[:, :rows, :cols]
    return jnp.pad(
        cells, [(0, 0), (0, rows - cells.shape[1]), (0, cols - cells.shape[2]), (0, 0)], "edge"
    )


def _enlarged(coarse: Array, like: Array) -> Array:
    return _fitted(coarse.repeat(2, 1).repeat(2, 2), *like.shape[1:3])


@replaceable
def from_squares(
    cells: Float[Array, "B 2*h 2*w C"], kernel: Float[AnyArray, "4*C O"]
) -> Float[Array, "B h w O"]:
    """Each square of four cells as one, which tells a coarse level where edges lie."""
    batch, rows, cols = len(cells), cells.shape[1] // 2, cells.shape[2] // 2
    squares = cells.reshape(batch, rows, 2, cols, -1).swapaxes(2, 3)
    return squares.reshape(batch, rows, cols, -1) @ kernel


def _inputs(weights: Weights, levels: Sequence[Level], maps: Mapping[str, Array]) -> list[Array]:
    def standardised(name: str) -> Array:
        # These are never trained, and their gradient would cost that of every input.
        mean, gain = jax.lax.stop_gradient((weights[f"{name}.mean"], weights[f"{name}.gain"]))
        return (maps[name] - _row(mean)) * _row(gain)

    inputs: list[Array] = []
    for level in levels:
        inputs.append(standardised(level.source) if level.source else inputs[-1][:, ::2, ::2])
    return inputs


def same_size(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "3 3 C O"]
) -> Float[Array, "B H W O"]:
    return portable_convolve(maps, kernel, _SAME)


def predict_cells(
    weights: Weights,
    levels: Sequence[Level],
    maps: Mapping[str, Float[Array, "B h w C"]],
    size: Sequence[int],
    convolve: Callable[[Array, Array], Array] = same_size,
) -> tuple[Cells, Float[Array, "B H W D"]]:
    """A top-down pass over the maps of inputs of `size = (height, width)`.

    It also gives its finest map beside the backbone's, from which boxes are refined.
    """

    def dense(name: str, x: Array) -> Array:
        return x @ weights[f"{name}.kernel"] + _row(weights[f"{name}.bias"])

    inputs, outputs, above = _inputs(weights, levels, maps), [], None
    for i, level in reversed(list(enumerate(levels))):
        x = dense(f"{i}.input", inputs[i])
        if i and level.source:
            below = _fitted(inputs[i - 1], 2 * x.shape[1], 2 * x.shape[2])
            x += from_squares(below, weights[f"{i}.below.kernel"]) + _row(
                weights[f"{i}.below.bias"]
            )
        if above is not None:
            x += _enlarged(dense(f"{i}.above", above), x)
        for j in range(level.depth):
            kernel = jnp.reshape(weights[f"{i}.block{j}.kernel"], (3, 3, level.width, level.width))
            x += convolve(activated(x), kernel)
            x += _row(weights[f"{i}.block{j}.bias"])
        above = activated(x)
        reach = level.geometry.stride * jnp.exp(jnp.minimum(dense(f"{i}.sides", above), 5))
        reach = reach.reshape(len(x), -1, 4) * np.array([[[-1, -1, 1, 1]]], np.float32)
        boxes = reach + np.tile(cell_centres(level.geometry, size), 2)[None]
        outputs.append(Cells(dense(f"{i}.classes", above).reshape(*boxes.shape[:2], -1), boxes))
    return jax.tree.map(
        lambda *parts: jnp.concatenate(parts, axis=1), *outputs[::-1]
    ), jnp.concatenate([activated(x), inputs[0]], axis=3)


def rate_boxes(cells: Cells, boxes: Float[Array, "M 4"]) -> Cells:
    """Boxes from elsewhere, with the logits of the cells most like them, less for what differs."""

    def rate(box: Float[Array, "4"]) -> Float[Array, "K"]:
        penalties = _OVERLAP_POWER * jnp.log(box_iou(box[None], cells.boxes)[0] + 1e-6)
        best = jnp.argmax(cells.logits.max(axis=1) + penalties)
        return cells.logits[best] + penalties[best]

    return Cells(jax.lax.map(rate, boxes, batch_size=256), boxes)


def propose(cells: Cells, size: Sequence[int], count: int) -> Cells:
    """The best distinct boxes of one input, each the mean of the cells that agree with it.

    Unused places have empty boxes.
    """
    most = min(_CELLS_PER_WINDOW * count, len(cells.boxes))
    scores, best = jax.lax.top_k(cells.logits.max(axis=1), most)
    boxes = clip_boxes(cells.boxes[best], size)
    kept, is_used = nms(boxes, scores, _DISTINCT_IOU, max_output=count)
    votes = (box_iou(boxes[kept], boxes) >= _VOTING_IOU) * jax.nn.sigmoid(scores)[None] ** 2
    voted = jnp.matmul(votes, boxes, precision="highest") / (votes.sum(1, keepdims=True) + 1e-30)
    return Cells(cells.logits[best[kept]], jnp.where(is_used[:, None], voted, 0))
