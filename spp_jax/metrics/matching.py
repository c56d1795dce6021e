"""Pairing an image's guesses with its objects, as the VOC devkit does and as COCO does."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spp_jax.ops.boxes import box_area, box_intersection, box_iou
from spp_jax.shapes import Bool, Float, Host, Int

# The overlap at which a guess hits an object, and the ten that COCO averages over.
HIT_IOU = 0.5
COCO_OVERLAPS = np.linspace(HIT_IOU, 0.95, 10)
# Of each class in each image.
COCO_MOST_DETECTIONS = 100


@dataclass(frozen=True, eq=False)
class Scene:
    """One image's guesses and its true objects."""

    boxes: Float[Host, "N 4"]
    scores: Float[Host, "N"]
    labels: Int[Host, "N"]
    truth: Float[Host, "M 4"]
    truth_labels: Int[Host, "M"]
    difficult: Bool[Host, "M"]
    # Regions of many objects, which are difficult too.
    crowd: Bool[Host, "M"]

    def keeping(self, chosen: Int[Host, "K"] | Bool[Host, "N"]) -> Scene:
        """With only some of the guesses."""
        return replace(
            self, boxes=self.boxes[chosen], scores=self.scores[chosen], labels=self.labels[chosen]
        )

    @property
    def is_same_class(self) -> Bool[Host, "N M"]:
        return self.labels[:, None] == self.truth_labels[None]


def best_of_each(
    targets: Int[Host, "N"], scores: Float[Host, "N"], is_eligible: Bool[Host, "N"]
) -> Int[Host, "K"]:
    """For each target that eligible guesses have, the first of its guesses that score highest."""
    order = np.argsort(-scores, kind="stable")
    order = order[is_eligible[order]]
    return order[np.unique(targets[order], return_index=True)[1]]


def match_voc(scene: Scene) -> tuple[Int[Host, "N"], Bool[Host, "N"]]:
    """The object that each guess is the best to hit, or -1; and which guesses count at all.

    A guess aims at the object of its class that it overlaps most. If that is difficult, the guess
    is neither right nor wrong.
    """
    taken = np.full(len(scene.scores), -1)
    if not (len(scene.truth) and len(taken)):
        return taken, np.ones(len(taken), bool)
    overlaps = np.where(scene.is_same_class, box_iou(scene.boxes, scene.truth), 0)
    nearest, is_close = overlaps.argmax(axis=1), overlaps.max(axis=1) >= HIT_IOU
    hits = best_of_each(nearest, scene.scores, is_close)
    taken[hits] = nearest[hits]
    return taken, ~(is_close & scene.difficult[nearest])


def coco_overlaps(scene: Scene) -> Float[Host, "N M"]:
    """IoU within a class, but with a crowd the share of the guess that lies in it."""
    boxes, truth = scene.boxes.astype(np.float64), scene.truth.astype(np.float64)
    shared, areas = box_intersection(boxes, truth), box_area(boxes)[:, None]
    union = np.where(scene.crowd[None], areas, areas + box_area(truth)[None] - shared)
    return scene.is_same_class * shared / np.where(union > 0, union, 1)


def _best_in_class(scene: Scene, most: int) -> Int[Host, "K"]:
    """Class by class and best first, up to `most` guesses of each."""
    order = np.lexsort((-scene.scores, scene.labels))
    labels = scene.labels[order]
    return order[np.arange(len(order)) - np.searchsorted(labels, labels) < most]


def match_coco(
    scene: Scene, most: int = COCO_MOST_DETECTIONS
) -> tuple[Bool[Host, "T N"], Bool[Host, "T N"]]:
    """At each of `COCO_OVERLAPS`, which guesses hit, and which count.

    Each of a class's `most` best guesses takes the free object that it overlaps most. One that
    finds none, but lies on a crowd or on a difficult object, is neither right nor wrong.
    """
    order, levels = _best_in_class(scene, most), COCO_OVERLAPS
    overlaps, is_excuse = coco_overlaps(scene.keeping(order)), scene.difficult | scene.crowd
    # Reversed, since COCO gives a tie to the later object.
    regular = overlaps[:, ~is_excuse][:, ::-1]
    is_hit, counts = np.zeros((2, len(levels), len(scene.scores)), bool)
    is_free = np.ones((len(levels), regular.shape[1]), bool)
    for index in np.flatnonzero(regular.max(axis=1, initial=0) >= HIT_IOU):
        offers = regular[index] * is_free
        is_hit[:, order[index]] = hits = offers.max(axis=1) >= levels
        is_free[hits, offers.argmax(axis=1)[hits]] = False
    counts[:, order] = overlaps[:, is_excuse].max(axis=1, initial=0)[None] < levels[:, None]
    return is_hit, is_hit | counts
