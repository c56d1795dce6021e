"""NMS for host arrays, whose lengths change with every call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spp_jax.data.detections import Detections
from spp_jax.data.streaming.buckets import bucket_count, pad_to
from spp_jax.detect.interface import MOST_PER_CLASS
from spp_jax.ops.boxes import box_iou
from spp_jax.ops.softmax import softmax
from spp_jax.ops.suppression import nms
from spp_jax.shapes import Float, Host, Int

_VOTING_IOU, _VOTING_SHARPNESS = 0.5, 3.0


def survivors(
    boxes: Float[Host, "N 4"], scores: Float[Host, "N"], iou: float, most: int
) -> Int[Host, "K"]:
    """The indices that NMS keeps, best first."""
    count = bucket_count(len(boxes), smallest=512)
    padded_scores = np.full(count, -np.inf, np.float32)
    padded_scores[: len(scores)] = scores
    indices = np.asarray(nms(pad_to(boxes, (count,)), padded_scores, iou, max_output=most)[0])
    return indices[indices >= 0]


def distinct(found: Detections, iou: float, most_per_class: int) -> Int[Host, "K"]:
    """The indices that NMS within each class keeps, best first."""
    classes = (np.flatnonzero(found.labels == label) for label in np.unique(found.labels))
    parts = [
        own[survivors(found.boxes[own], found.scores[own], iou, most_per_class)] for own in classes
    ]
    kept = np.concatenate([np.zeros(0, int), *parts])
    return kept[np.argsort(-found.scores[kept], kind="stable")]


def suppress(found: Detections, iou: float, most_per_class: int) -> Detections:
    return found.take(distinct(found, iou, most_per_class))


def combine(results: Sequence[Detections], iou: float = 0.3) -> Detections:
    """NMS over the union of what several detectors of the same classes found."""
    return suppress(Detections.join(results), iou, MOST_PER_CLASS)


def voted(kept: Detections, candidates: Detections) -> Detections:
    """Each kept box as the mean of its class's candidates near it, the better weighing more."""
    boxes = kept.boxes.copy()
    for label in np.unique(kept.labels):
        mine, voters = kept.labels == label, candidates.take(candidates.labels == label)
        is_near = box_iou(boxes[mine], voters.boxes) >= _VOTING_IOU
        weights = softmax(
            np.where(is_near, _VOTING_SHARPNESS * voters.scores[None], -np.inf), axis=1
        )
        boxes[mine] = weights @ voters.boxes
    return replace(kept, boxes=boxes)
