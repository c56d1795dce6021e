"""NMS in a fixed number of steps."""

from __future__ import annotations

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.ops.boxes import box_area
from spp_jax.ops.maxima import take_rows
from spp_jax.shapes import Array, Bool, Float, Int

SUPPRESSION_ROUNDS = 16
# Boxes are settled a block at a time, best first, so none is compared with those of later blocks.
_BLOCK, _MOST_BLOCKS = 256, 4


def _covers(
    boxes: Float[Array, "N 4"], labels: Int[Array, "N 1"], start: int, threshold: float
) -> Float[Array, "N N-start"]:
    """1 where a box covers a worse one, for the boxes from `start` on."""
    x0, y0, x1, y1 = (boxes[:, side] for side in range(4))

    def overlap(low: Array, high: Array) -> Array:
        ends = jnp.minimum(high[:, None], high[None, start:])
        return ends - jnp.maximum(low[:, None], low[None, start:])

    # IoU > t, without dividing: shared > t / (1 + t) * (the sum of the areas).
    shares = box_area(boxes) * (threshold / (1 + threshold))
    shared = jnp.maximum(overlap(x0, x1), 0) * overlap(y0, y1)
    is_better = np.triu(np.ones(shared.shape, bool), 1 - start)
    may_cover = is_better & (labels == labels[start:].T)
    return ((shared > shares[:, None] + shares[None, start:]) & may_cover).astype(jnp.float32)


def suppress_in_rounds(
    boxes: Float[Array, "N 4"],
    scores: Float[Array, "N"],
    labels: Int[Array, "N"],
    threshold: float,
    length: int,
) -> tuple[Int[Array, "K"], Bool[Array, "K"]]:
    """Greedy NMS as a fixed point: a box is kept unless a better one that is kept covers it.

    Each round settles one more link of every chain of boxes that cover each other (Cluster-NMS;
    Zheng et al., 2021). A box at the end of a longer chain than there are rounds may be misjudged.
    """
    count = len(boxes)
    is_usable = jnp.isfinite(boxes).all(axis=1) & (scores > -jnp.inf)
    best, order = lax.top_k(jnp.where(is_usable, scores, -jnp.inf), count)
    boxes = take_rows(jnp.where(is_usable[:, None], boxes, 0), order)
    labels = take_rows(labels[:, None], order)
    alive, kept = (best > -jnp.inf).astype(jnp.float32)[None], jnp.zeros((1, 0))
    blocks = min(-(-count // _BLOCK), _MOST_BLOCKS)
    for start, end in pairwise(count * index // blocks for index in range(blocks + 1)):
        covers = _covers(boxes[:end], labels[:end], start, threshold)
        free = alive[:, start:end] - kept @ covers[:start] if start else alive[:, :end]
        own, against = jnp.maximum(free, 0), -covers[start:]
        for _ in range(min(SUPPRESSION_ROUNDS, end - start - 1)):
            own = jnp.maximum(own @ against + free, 0)
        kept = jnp.concatenate([kept, own], axis=1)
    ranks, places = lax.top_k(
        kept[0] * np.arange(count, 0, -1, dtype=np.float32), min(length, count)
    )
    indices = jnp.where(ranks > 0, take_rows(order[:, None], places)[:, 0], -1)
    indices = jnp.pad(indices, (0, length - len(indices)), constant_values=-1)
    return indices, indices >= 0
