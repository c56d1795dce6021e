"""Every guess of a class ranked by its score: the curves that average precision is taken from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spp_jax.metrics.average_precision import Curve, Metric
from spp_jax.metrics.matching import COCO_MOST_DETECTIONS, Scene, match_coco, match_voc
from spp_jax.shapes import Bool, Float, Host, Int


@dataclass(frozen=True, eq=False)
class Marks:
    """One image's guesses, marked at each of a metric's overlaps."""

    scores: Float[Host, "N"]
    labels: Int[Host, "N"]
    is_hit: Bool[Host, "T N"]
    counts: Bool[Host, "T N"]
    # The classes of the objects that are there to be found.
    wanted: Int[Host, "M"]


def mark(scene: Scene, metric: Metric, most: int = COCO_MOST_DETECTIONS) -> Marks:
    """`most` limits the guesses of each class, for COCO's metric alone."""
    if metric == "coco":
        is_hit, counts = match_coco(scene, most)
    else:
        taken, counts = match_voc(scene)
        is_hit, counts = taken[None] >= 0, counts[None]
    return Marks(scene.scores, scene.labels, is_hit, counts, scene.truth_labels[~scene.difficult])


def class_curves(images: Sequence[Marks]) -> dict[int, tuple[Curve, ...]]:
    """For each class that has an object to find, its curve at each overlap."""
    if not images:
        return {}
    columns = zip(
        *((m.scores, m.labels, m.is_hit, m.counts, m.wanted) for m in images), strict=True
    )
    scores, labels, is_hit, counts, wanted = (np.concatenate(each, axis=-1) for each in columns)
    order = np.lexsort((-scores, labels))
    sorted_labels, curves = labels[order], {}
    for label, positives in zip(*np.unique(wanted, return_counts=True), strict=True):
        own = order[slice(*np.searchsorted(sorted_labels, [label, label + 1]))]
        curves[int(label)] = tuple(
            Curve.of(scores[own][counted], hits[counted], int(positives))
            for hits, counted in zip(is_hit[:, own], counts[:, own], strict=True)
        )
    return curves
