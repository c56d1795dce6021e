"""Which cells answer for which objects, and the proposer's loss.

The assignment is task-aligned (Feng et al., TOOD, 2021): an object takes the cells that already
both score and place it best. Only cells near its centre compete, so the cost is linear in the
number of objects.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spp_jax.detect.learned.head import Cells, Level, cell_centres
from spp_jax.ops.boxes import box_area, box_iou
from spp_jax.shapes import AnyArray, Array, Bool, Float, Int

# The candidates are a square of this many cells a side, on each level.
_NEAR = 4
_CELLS_PER_OBJECT, _SCORE_POWER, _OVERLAP_POWER = 10, 0.5, 6
_BOX_WEIGHT = 5.0


class Targets(NamedTuple):
    """One input's objects, padded with empty boxes."""

    boxes: Float[AnyArray, "*batch G 4"]
    labels: Int[AnyArray, "*batch G"]
    difficult: Bool[AnyArray, "*batch G"]

    @property
    def counted(self) -> Bool[AnyArray, "*batch G"]:
        return (box_area(self.boxes) > 0) & ~self.difficult


def candidate_cells(
    boxes: Float[Array, "G 4"], levels: Sequence[Level], size: Sequence[int]
) -> tuple[Int[Array, "G M"], Bool[Array, "G M"]]:
    """The cells near each box's centre, and which of them lie in the box or are the nearest."""
    centres, halves = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
    steps = np.array(list(np.ndindex(_NEAR, _NEAR))) - (_NEAR // 2 - 1)
    indices, usable, start = [], [], 0
    for level in levels:
        geometry = level.geometry
        limits = geometry.output_size(np.array([[[size[1], size[0]]]]))
        place = jnp.clip(
            (centres[:, None] - geometry.offset - 0.5) / geometry.stride, 0, limits - 1
        )
        cells = jnp.floor(place).astype(jnp.int32) + steps[None]
        reach = jnp.maximum(halves[:, None] / geometry.stride, 0.5 * (start == 0))
        usable.append(((jnp.abs(cells - place) <= reach) & (cells >= 0) & (cells < limits)).all(2))
        cells = jnp.clip(cells, 0, limits - 1)
        indices.append(start + cells[..., 1] * int(limits[0, 0, 0]) + cells[..., 0])
        start += int(limits.prod())
    return jnp.concatenate(indices, axis=1), jnp.concatenate(usable, axis=1)


def assign(
    cells: Cells, targets: Targets, levels: Sequence[Level], size: Sequence[int]
) -> tuple[Int[Array, "G T"], Float[Array, "G T"]]:
    """Each object's cells, and the score that each should give it. Zero marks an unused place."""
    boxes = jnp.asarray(targets.boxes)
    candidates, usable = candidate_cells(boxes, levels, size)
    overlaps = box_iou(boxes[:, None], cells.boxes[candidates])[:, 0]
    scores = jax.nn.sigmoid(cells.logits[candidates, targets.labels[:, None]])
    # In logarithms, since a sixth power of a small overlap would vanish.
    merits = _SCORE_POWER * jnp.log(scores + 1e-9) + _OVERLAP_POWER * jnp.log(overlaps + 1e-9)
    merits = jnp.where(usable & targets.counted[:, None], merits, -jnp.inf)
    merits, best = jax.lax.top_k(merits, _CELLS_PER_OBJECT)
    chosen, overlaps = (jnp.take_along_axis(each, best, 1) for each in (candidates, overlaps))
    overlaps = jnp.where(merits > -jnp.inf, overlaps, 0)
    # A cell that several objects want goes to the one that it overlaps most.
    is_won = (overlaps > 0) & (
        overlaps >= jnp.zeros(len(cells.boxes)).at[chosen].max(overlaps)[chosen]
    )
    merits, overlaps = jnp.where(is_won, merits, -1e9), overlaps * is_won
    shares = jnp.exp(merits - merits.max(axis=1, keepdims=True)) * is_won
    return chosen, shares * overlaps.max(axis=1, keepdims=True)


def generalised_iou(
    first: Float[Array, "*batch 4"], second: Float[AnyArray, "*batch 4"]
) -> Float[Array, "*batch"]:
    """IoU less the share of the enclosing box that is in neither (Rezatofighi et al., 2019)."""
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    shared = box_area(jnp.concatenate([high[..., :2], low[..., 2:]], axis=-1))
    enclosing = box_area(jnp.concatenate([low[..., :2], high[..., 2:]], axis=-1)) + 1e-6
    union = box_area(first) + box_area(second) - shared + 1e-6
    return shared / union + union / enclosing - 1


def proposer_loss(
    cells: Cells, targets: Targets, levels: Sequence[Level], size: Sequence[int]
) -> tuple[Float[Array, "2"], Float[Array, ""]]:
    """One input's summed losses for classes and for boxes, and the weight to divide them by."""
    chosen, wanted = assign(jax.lax.stop_gradient(cells), targets, levels, size)
    goals = jnp.zeros_like(cells.logits).at[chosen, targets.labels[:, None]].max(wanted)
    centres = np.concatenate([cell_centres(level.geometry, size) for level in levels])
    x, y, (x0, y0, x1, y1) = centres[:, :1], centres[:, 1:], targets.boxes.T[:, None]
    is_inside = (x > x0) & (x < x1) & (y > y0) & (y < y1)
    excuses = jax.nn.one_hot(targets.labels, goals.shape[1]) * targets.difficult[:, None]
    is_judged = (is_inside.astype(jnp.float32) @ excuses == 0) | (goals > 0)
    classes = optax.sigmoid_binary_cross_entropy(cells.logits, goals) * is_judged
    boxes = wanted * (1 - generalised_iou(cells.boxes[chosen], targets.boxes[:, None]))
    return jnp.stack([classes.sum(), _BOX_WEIGHT * boxes.sum()]), wanted.sum()
