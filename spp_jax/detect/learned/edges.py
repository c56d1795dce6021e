"""Box refinement: where, near each side of a window, the object's edge lies.

A cell at an object's centre places its far edges loosely. This looks at the edges themselves. It
samples the proposer's finest map on a grid over the enlarged window, pools along each row and
column, and gives a distribution over the grid for each side, as LocNet does (Gidaris and
Komodakis, 2016). The same few weights serve every size and class, so little data is enough.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.detect.learned.details import initial_detail_weights, window_details
from spp_jax.detect.learned.head import CENTRING, Level, Weights, activated, leaky, new_layer
from spp_jax.ops.boxes import box_area, clip_boxes
from spp_jax.ops.dispatch import replaceable
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import portable_convolve
from spp_jax.shapes import AnyArray, Array, Float, Host

if TYPE_CHECKING:
    from spp_jax.detect.learned.assignment import Targets

# The input, for a refiner that has a stem on it.
Pixels: TypeAlias = AnyArray | None

_GRID, _CHANNELS, _TAPS = 12, 32, 3
# Where the samples lie, in sides from the window's centre.
_PLACES = np.linspace(-0.85, 0.85, _GRID, dtype=np.float32)
_STEP = float(_PLACES[1] - _PLACES[0])
# An untrained refiner leaves a side where it is, give or take this many sides.
_FIRST_SPREAD = 0.2
_SAME = SlidingWindow(3, 1, (1, 1))
_USUAL_ENTROPY = 1.0
_JITTER = (0.04, 0.22)


def initial_edge_weights(
    finest: Level, random: np.random.Generator, pixel_samples: int = 0
) -> dict[str, Host]:
    near_sides = -0.5 * ((_PLACES[:, None] - np.array([[-0.5, 0.5]])) / _FIRST_SPREAD) ** 2
    weights = {
        **new_layer("edges.input", finest.width + finest.channels, _CHANNELS, 1.0, random),
        **new_layer("edges.centre", _CHANNELS, _CHANNELS, 0.5, random),
        **new_layer("edges.block", 9 * _CHANNELS, _CHANNELS, 1.4, random),
        "edges.places": np.zeros((_GRID, _GRID, _CHANNELS), np.float32),
        "edges.prior": near_sides.astype(np.float32),
    }
    for axis in "xy":
        weights |= new_layer(f"edges.{axis}", 2 * _TAPS * _CHANNELS, _CHANNELS, 1.4, random)
        weights |= new_layer(f"edges.{axis}.sides", _TAPS * _CHANNELS, 2, 0.1, random)
    if pixel_samples:
        weights |= initial_detail_weights(pixel_samples, _CHANNELS, random)
    return weights


def _dense(
    weights: Weights, name: str, x: Array, product: Callable[..., Array] = jnp.matmul
) -> Array:
    bias = jnp.expand_dims(weights[f"edges.{name}.bias"], range(x.ndim - 1))
    return product(x, weights[f"edges.{name}.kernel"]) + bias


def _frame(boxes: Float[Array, "R 4"]) -> tuple[Float[Array, "R 2"], Float[Array, "R 2"]]:
    return (boxes[:, :2] + boxes[:, 2:]) / 2, jnp.maximum(boxes[:, 2:] - boxes[:, :2], 1)


@replaceable
def mix_cells(
    cells: Float[Array, "H W C"], down: Float[Array, "R grid H"], across: Float[Array, "R grid W"]
) -> Float[Array, "R grid grid C"]:
    rows = jnp.einsum("ryh,hwc->rywc", down, cells)
    # As a plain batch of products, the rows need no transposing.
    return jnp.broadcast_to(across[:, None], (len(across), _GRID, *across.shape[1:])) @ rows


def sample_windows(
    cells: Float[Array, "H W C"], geometry: Geometry, boxes: Float[Array, "R 4"]
) -> Float[Array, "R grid grid C"]:
    """Bilinear samples, which average over more cells in a large window. Outside the map is zero.

    Two products do it, so that the gradient needs no scatter.
    """
    centres, sides = _frame(boxes)

    def along(axis: int, count: int) -> Float[Array, "R grid count"]:
        pixels = centres[:, axis, None] + sides[:, axis, None] * _PLACES[None]
        places = (pixels - geometry.offset - 0.5) / geometry.stride
        reach = jnp.maximum(sides[:, axis] * _STEP / geometry.stride, 1)[:, None, None]
        distances = jnp.abs(places[:, :, None] - np.arange(count)[None, None])
        return jnp.maximum(1 - distances / reach, 0) / reach

    return mix_cells(cells, along(1, cells.shape[0]), along(0, cells.shape[1]))


@replaceable
def from_neighbours(
    x: Float[Array, "R 1 grid C"], kernel: Float[AnyArray, "taps*C O"]
) -> Float[Array, "R 1 grid O"]:
    padded = jnp.pad(x[:, 0], ((0, 0), (_TAPS // 2, _TAPS // 2), (0, 0)))
    taps = jnp.concatenate([padded[:, i : i + _GRID] for i in range(_TAPS)], axis=2)
    return (taps @ kernel)[:, None]


def side_logits(
    weights: Weights,
    finest: Level,
    cells: Float[Array, "H W C"],
    boxes: Float[Array, "R 4"],
    pixels: Pixels = None,
) -> Float[Array, "R grid 4"]:
    x = sample_windows(_dense(weights, "input", cells), finest.geometry, boxes)
    if pixels is not None:
        centres, sides = _frame(boxes)
        reach = sides * (_GRID * _STEP / 2)
        regions = jnp.concatenate([centres - reach, centres + reach], axis=1)
        x += window_details(weights, pixels, regions, _GRID)
    # What the middle looks like tells this object from its neighbours.
    middle = slice(_GRID // 3, -(_GRID // 3))
    centre = _dense(weights, "centre", x[:, middle, middle].mean(axis=(1, 2), keepdims=True))
    kernel = jnp.reshape(weights["edges.block.kernel"], (3, 3, _CHANNELS, _CHANNELS))
    x = portable_convolve(activated(x + centre + weights["edges.places"][None]), kernel, _SAME)
    x = leaky(x + weights["edges.block.bias"][None, None, None])

    def of_axis(name: str, across: int) -> Float[Array, "R grid 2"]:
        # Centred after pooling, when there is far less to centre.
        pooled = [x.max(axis=across)[:, None], x.mean(axis=across)[:, None]]
        profile = jnp.concatenate(pooled, axis=3) - CENTRING
        profile = activated(_dense(weights, name, profile, from_neighbours))
        logits = _dense(weights, f"{name}.sides", profile, from_neighbours)[:, 0]
        return logits + weights["edges.prior"][None]

    return jnp.stack([of_axis("x", 1), of_axis("y", 2)], axis=3).reshape(-1, _GRID, 4)


def refined(
    weights: Weights,
    finest: Level,
    cells: Float[Array, "H W C"],
    boxes: Float[Array, "R 4"],
    size: Sequence[int],
    pixels: Pixels = None,
) -> tuple[Float[Array, "R 4"], Float[Array, "R"]]:
    """Each side moved to the mean of its distribution, and how sharp the four distributions are.

    An empty box stays empty.
    """
    logs = jax.nn.log_softmax(side_logits(weights, finest, cells, boxes, pixels), axis=1)
    centres, sides = (jnp.tile(each, (1, 2)) for each in _frame(boxes))
    moved = clip_boxes(centres + sides * (jnp.exp(logs) * _PLACES[None, :, None]).sum(1), size)
    moved = jnp.where(((box_area(boxes) > 0) & (box_area(moved) > 0))[:, None], moved, boxes)
    return moved, _USUAL_ENTROPY + (jnp.exp(logs) * logs).sum(axis=1).mean(axis=1)


def jittered_objects(
    targets: Targets, count: int, size: Sequence[int], key: Array
) -> tuple[Float[Array, "count 4"], Float[Array, "count 4"]]:
    """Loose boxes around random objects, and those objects. With no object, both are empty."""
    choice, noise = jax.random.split(key)
    chosen = jax.random.categorical(choice, jnp.where(targets.counted, 0, -1e9), shape=(count,))
    boxes = (jnp.asarray(targets.boxes) * targets.counted[:, None])[chosen]
    moves = jax.random.normal(noise, (count, 4)) * np.linspace(*_JITTER, count)[:, None]
    return clip_boxes(boxes + moves * jnp.tile(boxes[:, 2:] - boxes[:, :2], (1, 2)), size), boxes


def edge_loss(
    weights: Weights,
    finest: Level,
    cells: Float[Array, "H W C"],
    boxes: Float[Array, "R 4"],
    objects: Float[Array, "R 4"],
    pixels: Pixels = None,
) -> Float[Array, ""]:
    """The mean cross-entropy with each true side, shared between the two samples beside it."""
    centres, sides = (jnp.tile(each, (1, 2)) for each in _frame(boxes))
    wanted = jnp.clip((objects - centres) / sides, _PLACES[0], _PLACES[-1])
    goals = jnp.maximum(1 - jnp.abs(wanted[:, None] - _PLACES[None, :, None]) / _STEP, 0)
    logs = jax.nn.log_softmax(side_logits(weights, finest, cells, boxes, pixels), axis=1)
    return -((goals * logs).sum(axis=1) * (box_area(boxes) > 0)[:, None]).mean()
