"""Looking at an input and at its mirror image, and making one opinion of the two."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp

from spp_jax.detect.learned.head import Cells
from spp_jax.ops.boxes import box_iou, clip_boxes
from spp_jax.shapes import Array, Float

# A cell speaks for the windows that its box overlaps by this much.
_SAME_OBJECT_IOU = 0.6
# A view with no cell for a window gives it this logit, and the other end bounds certainty.
_LEAST_LOGIT = -15.0


def mirrored(boxes: Float[Array, "R 4"], width: int) -> Float[Array, "R 4"]:
    x0, y0, x1, y1 = (boxes[:, i] for i in range(4))
    return jnp.stack([width - x1, y0, width - x0, y1], axis=1)


def agreed_logits(
    views: Sequence[Cells], boxes: Float[Array, "R 4"], size: Sequence[int]
) -> Float[Array, "R K"]:
    """Each window's probabilities are the mean of those of each view's best cell for it.

    So a window that only one view finds keeps half of its probability, as in weighted boxes fusion
    (Solovyev et al., 2021).
    """

    def chances(cells: Cells) -> Float[Array, "R K"]:
        is_same = box_iou(boxes, clip_boxes(cells.boxes, size)) >= _SAME_OBJECT_IOU
        best = jnp.argmax(jnp.where(is_same, cells.logits.max(axis=1)[None], -1e9), axis=1)
        logits = jnp.where(is_same.any(axis=1)[:, None], cells.logits[best], _LEAST_LOGIT)
        # Not `sigmoid`, which ONNX's runtimes approximate too roughly for small probabilities.
        return 1 / (1 + jnp.exp(-jnp.clip(logits, _LEAST_LOGIT, -_LEAST_LOGIT)))

    mean = jnp.stack([chances(cells) for cells in views]).mean(axis=0)
    return jnp.log(mean / (1 - mean))
