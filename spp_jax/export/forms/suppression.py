"""NMS in a fixed number of steps."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.ops.boxes import box_area, box_intersection
from spp_jax.ops.maxima import take_rows
from spp_jax.shapes import Array, Bool, Float, Int

SUPPRESSION_ROUNDS = 16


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
    # IoU > t, without dividing: shared > t / (1 + t) * (the sum of the areas).
    shares = box_area(boxes) * (threshold / (1 + threshold))
    is_close = box_intersection(boxes, boxes) > shares[:, None] + shares[None]
    may_cover = np.triu(np.ones((count, count), bool), 1) & (labels == labels.T)
    covers = (is_close & may_cover).astype(jnp.float32)
    kept = alive = (best > -jnp.inf).astype(jnp.float32)[None]
    for _ in range(min(SUPPRESSION_ROUNDS, count - 1)):
        kept = jnp.maximum(alive - kept @ covers, 0)
    ranks, places = lax.top_k(
        kept[0] * np.arange(count, 0, -1, dtype=np.float32), min(length, count)
    )
    indices = jnp.where(ranks > 0, take_rows(order[:, None], places)[:, 0], -1)
    indices = jnp.pad(indices, (0, length - len(indices)), constant_values=-1)
    return indices, indices >= 0
