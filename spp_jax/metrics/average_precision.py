"""Average precision as the PASCAL VOC devkit defines it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spp_jax.errors import require_choice
from spp_jax.ops.boxes import box_iou
from spp_jax.shapes import Bool, Float, Host

Metric = Literal["voc07", "area", "coco"]
METRIC_NAMES = {
    "voc07": "11-point (VOC 2007)",
    "area": "area under the curve (VOC 2010 on)",
    "coco": "101-point (COCO)",
}


@dataclass(frozen=True, eq=False)
class Curve:
    """Precision and recall after each ranked result."""

    precision: Float[Host, "N"]
    recall: Float[Host, "N"]

    @classmethod
    def of(cls, scores: Float[Host, "N"], is_hit: Bool[Host, "N"], positives: int) -> Curve:
        hits = np.cumsum(is_hit[np.argsort(-scores, kind="stable")])
        return cls(hits / np.arange(1, len(hits) + 1), hits / max(positives, 1))

    def average_precision(self, metric: Metric = "voc07") -> float:
        require_choice("metric", metric, METRIC_NAMES)
        envelope = np.maximum.accumulate(np.append(self.precision, 0)[::-1])[::-1]
        if metric == "area":
            return float(np.diff(self.recall, prepend=0) @ envelope[:-1])
        # These are the usual Python evaluators' thresholds, 0.30000000000000004 and all.
        recalls = np.linspace(0, 1, 101) if metric == "coco" else np.arange(0, 1.1, 0.1)
        return float(envelope[np.searchsorted(self.recall, recalls)].mean())


@dataclass(frozen=True, eq=False)
class ClassInImage:
    """One class's detections and true objects in one image."""

    boxes: Float[Host, "N 4"]
    scores: Float[Host, "N"]
    truth: Float[Host, "M 4"]
    difficult: Bool[Host, "M"]
    # Crowd regions, which are difficult too.
    crowd: Bool[Host, "M"] | None = None


def match_detections(
    image: ClassInImage, iou_threshold: float = 0.5
) -> tuple[Bool[Host, "N"], Bool[Host, "N"]]:
    """Which detections are the best to hit an object, and which count at all."""
    order = np.argsort(-image.scores, kind="stable")
    is_hit, is_ignored = np.zeros((2, len(order)), bool)
    if len(image.truth) and len(order):
        overlaps = box_iou(image.boxes, image.truth)
        nearest, is_close = overlaps.argmax(axis=1), overlaps.max(axis=1) >= iou_threshold
        is_ignored = is_close & image.difficult[nearest]
        claims = order[is_close[order]]
        is_hit[claims[np.unique(nearest[claims], return_index=True)[1]]] = True
    return is_hit, ~is_ignored


def detection_curve(images: Sequence[ClassInImage], iou_threshold: float = 0.5) -> Curve:
    """A detection that matches a difficult object is neither right nor wrong."""
    matches = zip(*(match_detections(image, iou_threshold) for image in images), strict=True)
    is_hit, counts = map(np.concatenate, matches)
    scores = np.concatenate([image.scores for image in images])
    positives = sum(int((~image.difficult).sum()) for image in images)
    return Curve.of(scores[counts], is_hit[counts], positives)
