"""Running detectors over a dataset, and scoring detections as VOC does."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, attempt, decode_once
from spp_jax.data.parallel import core_count, parallel_map
from spp_jax.detect.detector import Detector, detect_together
from spp_jax.detect.proposals.proposer import Proposer
from spp_jax.detect.svm import NEVER
from spp_jax.errors import InputError
from spp_jax.metrics.average_precision import ClassInImage, Curve, Metric, detection_curve
from spp_jax.progress import log, track, warn_once

_MOST_AT_ONCE = 4


@dataclass(frozen=True)
class DetectionScores:
    """A curve for each class that has an object to find."""

    curves: dict[str, Curve]
    metric: Metric

    @property
    def average_precisions(self) -> dict[str, float]:
        return {name: curve.average_precision(self.metric) for name, curve in self.curves.items()}

    @property
    def mean(self) -> float:
        return float(np.mean(list(self.average_precisions.values())))

    def as_json(self) -> dict[str, Any]:
        return {"mAP": self.mean, "AP": self.average_precisions, "metric": self.metric}


def score_detections(
    found: Sequence[Detections],
    examples: Sequence[Example],
    classes: Sequence[str],
    metric: Metric = "voc07",
) -> DetectionScores:
    """VOC AP at IoU 0.5. The labels of `found` index `classes`."""
    truths, curves = [example.annotated for example in examples], {}
    for label, name in enumerate(classes):
        images = [
            ClassInImage(
                each.boxes[mine], each.scores[mine], truth.boxes[real], truth.difficult[real]
            )
            for each, truth in zip(found, truths, strict=True)
            for mine, real in [(each.labels == label, truth.labels == label)]
        ]
        if any((~image.difficult).any() for image in images):
            curves[name] = detection_curve(images)
        else:
            warn_once(f"The class {name!r} has no object to find here, and is left out of the mAP")
    if not curves:
        raise InputError("there is no object to find in these images; see --split")
    return DetectionScores(curves, metric)


def detect_each(
    detectors: Sequence[Detector],
    images: Iterable[ImageSource],
    threshold: float = 0.0,
    proposer: Proposer | None = None,
    cache: bool = False,
) -> Iterator[Detections | UnreadableImageError]:
    """Results in order, from a few images at a time. Several detectors are combined."""
    if len({detector.classes for detector in detectors}) > 1:
        raise InputError("detectors can be combined only if they have the same classes")

    def detect(image: ImageSource) -> Detections:
        decoded = decode_once(image)
        boxes = (proposer or detectors[0].proposer)(decoded, cache=cache)
        return detect_together(detectors, decoded, boxes, threshold, cache)

    return parallel_map(partial(attempt, detect), images, min(core_count(), _MOST_AT_ONCE))


def sharing_cores(image_count: int) -> AbstractContextManager[Any]:
    """Split BLAS's threads between the images that `detect_each` runs together.

    Otherwise its idle threads spin on the cores that the other images need. The limit holds for
    the whole process, so `spp detect` sets it and the library does not.
    """
    together = max(1, min(image_count, core_count(), _MOST_AT_ONCE))
    return threadpool_limits(core_count() // together if together > 1 else None, "blas")


def detect_all(
    detectors: Sequence[Detector],
    examples: Sequence[Example],
    classes: Sequence[str],
    proposer: Proposer | None = None,
) -> tuple[list[Detections], list[str]]:
    """Detections at any score, labelled by `classes`, and what was wrong with unreadable images.

    An unreadable image has no detections, so its objects count as missed.
    """
    labels = np.array([classes.index(c) if c in classes else -1 for c in detectors[0].classes])
    if (labels < 0).all():
        raise InputError(f"the dataset has none of the detector's classes {detectors[0].classes}")
    images = (example.image for example in examples)
    results = detect_each(detectors, images, NEVER / 2, proposer, cache=True)
    found, failures = [], []
    for result in track(results, "detecting", len(examples)):
        if isinstance(result, UnreadableImageError):
            log.warning("%s; its objects count as missed", result)
            failures.append(str(result))
            result = Detections.of()
        found.append(replace(result, labels=labels[result.labels]).take(labels[result.labels] >= 0))
    return found, failures
