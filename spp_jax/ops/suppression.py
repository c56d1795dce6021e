"""Greedy non-maximum suppression with outputs of fixed length."""

from __future__ import annotations

from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spp_jax.errors import InputError
from spp_jax.ops.boxes import as_boxes, box_iou
from spp_jax.ops.checks import is_traced
from spp_jax.ops.dispatch import replaceable
from spp_jax.shapes import AnyArray, Array, Bool, Float, Int


def nms(
    boxes: Float[AnyArray, "N 4"],
    scores: Float[AnyArray, "N"],
    iou_threshold: float = 0.3,
    *,
    max_output: int | None = None,
) -> tuple[Int[Array, "K"], Bool[Array, "K"]]:
    """Keep boxes, best first, dropping any whose IoU with a kept one exceeds the threshold.

    Returns `(indices, valid)` of length `max_output` (default N); unused places hold -1 and
    False. Equal scores keep their order. A box that is not finite, or scores NaN or -inf, is
    never kept, so -inf pads a batch. Memory is linear in N.

    >>> indices, valid = nms([[0, 0, 9, 9], [1, 1, 9, 9], [20, 0, 30, 9]], [0.5, 0.9, 0.1])
    >>> indices[valid].tolist()
    [1, 2]
    """
    return nms_per_class(boxes, scores, None, iou_threshold, max_output=max_output)


def nms_per_class(
    boxes: Float[AnyArray, "N 4"],
    scores: Float[AnyArray, "N"],
    labels: Int[AnyArray, "N"] | None,
    iou_threshold: float = 0.3,
    *,
    max_output: int | None = None,
) -> tuple[Int[Array, "K"], Bool[Array, "K"]]:
    """`nms` in which a box suppresses only boxes of its own label."""
    boxes, scores = as_boxes(jnp, boxes), jnp.asarray(scores, jnp.float32)
    labels = jnp.zeros(scores.shape, jnp.int32) if labels is None else jnp.asarray(labels)
    if boxes.ndim != 2 or not boxes.shape[:1] == scores.shape == labels.shape:
        raise InputError(
            "boxes must be [N, 4], with N scores and labels; "
            f"got {boxes.shape}, {scores.shape} and {labels.shape}"
        )
    if not is_traced(iou_threshold) and not 0 <= float(iou_threshold) <= 1:
        raise InputError(f"iou_threshold must be between 0 and 1; got {iou_threshold}")
    if max_output is not None and (not isinstance(max_output, Integral) or max_output < 0):
        raise InputError(f"max_output must be a count or None; got {max_output!r}")
    length = len(boxes) if max_output is None else int(max_output)
    if length == 0 or len(boxes) == 0:
        return jnp.full(length, -1, jnp.int32), jnp.zeros(length, bool)
    return suppress_greedily(boxes, scores, labels, iou_threshold, length)


@replaceable
@partial(jax.jit, static_argnums=4)
def suppress_greedily(
    boxes: Array, scores: Array, labels: Array, threshold: Array, length: int
) -> tuple[Array, Array]:
    boxes, scores, threshold = lax.stop_gradient((boxes, scores, threshold))
    order = jnp.argsort(-scores, stable=True).astype(jnp.int32)
    boxes, labels = boxes[order], labels[order]

    def keep_best(state: Any) -> Any:
        count, alive, kept = state
        best = jnp.argmax(alive)
        covered = (box_iou(boxes[best][None], boxes)[0] > threshold) & (labels == labels[best])
        return count + 1, (alive & ~covered).at[best].set(False), kept.at[count].set(order[best])

    alive = (scores[order] > -jnp.inf) & jnp.isfinite(boxes).all(axis=1)
    _, _, kept = lax.while_loop(
        lambda state: (state[0] < length) & state[1].any(),
        keep_best,
        (0, alive, jnp.full(length, -1, jnp.int32)),
    )
    return kept, kept >= 0
