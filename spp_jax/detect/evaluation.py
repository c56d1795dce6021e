"""Scoring detections, as VOC or as COCO does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spp_jax.data.dataset import Example, Objects
from spp_jax.data.detections import Detections
from spp_jax.errors import InputError, require_choice, require_positive
from spp_jax.metrics.average_precision import METRIC_NAMES, Curve, Metric
from spp_jax.metrics.matching import COCO_MOST_DETECTIONS, COCO_OVERLAPS, Scene, match_voc
from spp_jax.metrics.ranking import class_curves, mark
from spp_jax.progress import listed, warn_once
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
        return {f"AP{n}": float(means[np.isclose(COCO_OVERLAPS, n / 100)][0]) for n in (50, 75)}

    def as_json(self) -> dict[str, object]:
        common = {"mAP": self.mean, "AP": self.average_precisions, "metric": self.metric}
        return {**common, **self.at_overlaps}


def score_detections(
    found: Sequence[Detections],
    examples: Sequence[Example],
    classes: Sequence[str],
    metric: Metric = "voc07",
    *,
    max_detections: int = COCO_MOST_DETECTIONS,
) -> DetectionScores:
    """Average precision for each class.

    Args:
      found: Each example's detections, whose labels index `classes`.
      examples: Images with their true boxes.
      classes: The names of the classes.
      metric: "voc07" (11 points) or "area", at IoU 0.5; or "coco", over IoU 0.5 to 0.95.
      max_detections: With "coco", how many detections of each class count in each image.

    >>> from spp_jax.data import Objects
    >>> truth = Objects(np.array([[0.0, 0, 10, 10]]), np.array([0]), np.array([False]))
    >>> found = Detections.of([[0, 0, 10, 7.2]], [0.9], [0])
    >>> scores = score_detections([found], [Example("a", "a.jpg", objects=truth)], ["cat"], "coco")
    >>> scores.mean, scores.at_overlaps
    (0.5, {'AP50': 1.0, 'AP75': 0.0})
    """
    require_choice("metric", metric, METRIC_NAMES)
    require_positive(max_detections=max_detections)
    scenes = scenes_of(found, examples)
    by_label = class_curves([mark(scene, metric, max_detections) for scene in scenes])
    every = {name: by_label[label] for label, name in enumerate(classes) if label in by_label}
    if not every:
        raise InputError("there is no object to find in these images; see --split")
    if absent := [name for name in classes if name not in every]:
        warn_once(f"Left out of the mAP, with no object to find here: {listed(absent)}")
    curves = {name: each[0] for name, each in every.items()}
    if metric != "coco":
        return DetectionScores(curves, metric)
    if warning := limit_warning(examples, max_detections):
        warn_once(warning)
    by_overlap = {
        name: tuple(curve.average_precision(metric) for curve in each)
        for name, each in every.items()
    }
    return DetectionScores(curves, metric, by_overlap)


def limit_warning(examples: Sequence[Example], most: int) -> str | None:
    """If even perfect detections would lose by COCO's limit."""
    truths = (example.annotated for example in examples)
    counts = np.array([np.bincount(t.labels[~t.difficult]).max(initial=0) for t in truths])
    if not (crowded := int((counts > most).sum())):
        return None
    return (
        f"{crowded} of {len(counts)} images {'has' if crowded == 1 else 'have'} more than {most} "
        f"objects of one class ({examples[int(counts.argmax())].name} has {counts.max()}). Only "
        f"the best {most} detections of a class count in each image, which caps the AP: raise "
        f"--max-detections to {counts.max()} or more, or use --metric area"
    )


def _scene(found: Detections, truth: Objects) -> Scene:
    crowd = np.zeros(len(truth.labels), bool) if truth.crowd is None else truth.crowd
    return Scene(
        found.boxes, found.scores, found.labels, truth.boxes, truth.labels, truth.difficult, crowd
    )


def scenes_of(found: Sequence[Detections], examples: Sequence[Example]) -> list[Scene]:
    return [_scene(each, example.annotated) for each, example in zip(found, examples, strict=True)]


def judged(found: Detections, truth: Objects) -> tuple[Bool[Host, "N"], Bool[Host, "N"]]:
    """Which of an image's detections are right at IoU 0.5, and which count at all."""
    taken, counts = match_voc(_scene(found, truth))
    return taken >= 0, counts
