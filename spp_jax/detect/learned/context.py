"""What an input's other windows say about each of them."""

from __future__ import annotations

import jax.numpy as jnp

from spp_jax.detect.learned.calibration import usual_calibration
from spp_jax.ops.boxes import box_area, box_iou
from spp_jax.shapes import Array, Float

# Added to summed probabilities, so that an empty scene says nothing of any class.
_DOUBT = 0.05
_SAME_OBJECT_IOU = 0.5


def _shares_inside(boxes: Float[Array, "R 4"]) -> Float[Array, "R R"]:
    """How much of each column's box lies in each row's."""

    def shared(axis: int) -> Float[Array, "R R"]:
        low, high = boxes[:, axis], boxes[:, axis + 2]
        length = jnp.minimum(high[:, None], high[None]) - jnp.maximum(low[:, None], low[None])
        return jnp.maximum(length, 0)

    return shared(0) * shared(1) / (box_area(boxes)[None] + 1e-6)


def with_context(
    boxes: Float[Array, "R 4"], evidence: Float[Array, "R K 3"]
) -> Float[Array, "R K 5"]:
    """Two more pieces of evidence for each window and class, both as logarithms.

    One is the class's share of all that the input seems to show: a lone penguin among fish is
    probably a fish. The other counts the objects of the class that the window holds, since a box
    around a flock is not a bird.
    """
    usual = usual_calibration()
    logits = jnp.clip(usual.score(evidence) + usual.cut, -30, 30)
    chances = (box_area(boxes) > 0)[:, None] / (1 + jnp.exp(-logits))
    totals = chances.sum(axis=0, keepdims=True)
    shares = jnp.log((totals + _DOUBT) / (totals.sum() + _DOUBT))
    holds = _shares_inside(boxes) ** 2 * (box_iou(boxes, boxes) < _SAME_OBJECT_IOU)
    added = jnp.broadcast_arrays(shares, jnp.log(1 + holds @ chances))
    return jnp.concatenate([evidence, jnp.stack(added, axis=2)], axis=2)
