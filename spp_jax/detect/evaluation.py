"""Scoring detections, as VOC or as COCO does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spp_jax.data.dataset import Example, Objects
from spp_jax.data.detections import Detections
from spp_jax.errors import InputError, require_choice
from spp_jax.metrics.average_precision import (
    METRIC_NAMES,
    ClassInImage,
    Curve,
    Metric,
    detection_curve,
    match_detections,
)
from spp_jax.metrics.coco import OVERLAPS, coco_curves
from spp_jax.progress import warn_once
from spp_jax.shapes import Bool, Host


@dataclass(frozen=True)
class DetectionScores:
    """A curve at IoU 0.5 for each class that has an object to find."""

    curves: dict[str, Curve]
    metric: Metric
    # With COCO's metric, each class's AP at each of its ten overlaps.
    by_overlap: dict[str, tuple[float, ...]] = field(default_factory=dict)

    @property
    def average_precisions(self) -> dict[str, float]:
        if self.by_overlap:
            return {name: float(np.mean(values)) for name, values in self.by_overlap.items()}
        return {name: curve.average_precision(self.metric) for name, curve in self.curves.items()}

    @property
    def mean(self) -> float:
        return float(np.mean(list(self.average_precisions.values())))

    @property
    def at_overlaps(self) -> dict[str, float]:
        """COCO's `AP50` and `AP75`, or nothing with another metric."""
        if not self.by_overlap:
            return {}
        means = np.mean(list(self.by_overlap.values()), axis=0)
        return {f"AP{n}": float(means[np.isclose(OVERLAPS, n / 100)][0]) for n in (50, 75)}

    def as_json(self) -> dict[str, object]:
        common = {"mAP": self.mean, "AP": self.average_precisions, "metric": self.metric}
        return {**common, **self.at_overlaps}


def score_detections(
    found: Sequence[Detections],
    examples: Sequence[Example],
    classes: Sequence[str],
    metric: Metric = "voc07",
) -> DetectionScores:
    """Average precision for each class.

    Args:
      found: Each example's detections, whose labels index `classes`.
      examples: Images with their true boxes.
      classes: The names of the classes.
      metric: "voc07" (11 points) or "area", at IoU 0.5; or "coco", over IoU 0.5 to 0.95.

    >>> from spp_jax.data import Objects
    >>> truth = Objects(np.array([[0.0, 0, 10, 10]]), np.array([0]), np.array([False]))
    >>> found = Detections.of([[0, 0, 10, 7.2]], [0.9], [0])
    >>> scores = score_detections([found], [Example("a", "a.jpg", objects=truth)], ["cat"], "coco")
    >>> scores.mean, scores.at_overlaps
    (0.5, {'AP50': 1.0, 'AP75': 0.0})
    """
    require_choice("metric", metric, METRIC_NAMES)
    truths, curves, by_overlap = [example.annotated for example in examples], {}, {}
    for label, name in enumerate(classes):
        images = [
            class_in_image(each, truth, label) for each, truth in zip(found, truths, strict=True)
        ]
        if all(image.difficult.all() for image in images):
            warn_once(f"The class {name!r} has no object to find here, and is left out of the mAP")
        elif metric == "coco":
            curves[name], *_ = every = coco_curves(images)
            by_overlap[name] = tuple(curve.average_precision(metric) for curve in every)
        else:
            curves[name] = detection_curve(images)
    if not curves:
        raise InputError("there is no object to find in these images; see --split")
    return DetectionScores(curves, metric, by_overlap)


def class_in_image(found: Detections, truth: Objects, label: int) -> ClassInImage:
    mine, real = found.labels == label, truth.labels == label
    crowd = None if truth.crowd is None else truth.crowd[real]
    return ClassInImage(
        found.boxes[mine], found.scores[mine], truth.boxes[real], truth.difficult[real], crowd
    )


def judged(found: Detections, truth: Objects) -> tuple[Bool[Host, "N"], Bool[Host, "N"]]:
    """Which of an image's detections are right at IoU 0.5, and which count at all."""
    is_hit, counts = np.zeros((2, len(found)), bool)
    for label in np.unique(found.labels):
        mine = found.labels == label
        is_hit[mine], counts[mine] = match_detections(class_in_image(found, truth, label))
    return is_hit, counts
