"""What became of each box and each object of an image, and if it went wrong, in which way.

The kinds of error follow Bolya et al., "TIDE: A General Toolbox for Identifying Object Detection
Errors" (ECCV 2020). A box with both the wrong class and a poor overlap counts as background here.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from spp_jax.metrics.matching import HIT_IOU, Scene, best_of_each, coco_overlaps, match_voc
from spp_jax.ops.boxes import box_iou
from spp_jax.shapes import Bool, Host, Int

# Under this overlap, a box is not on an object at all.
NEAR_IOU = 0.1


class Outcome(IntEnum):
    RIGHT = 0
    # Of an object that no box stands for, not even a wrong one.
    MISSED = 1
    WRONG_CLASS = 2
    LOOSE_BOX = 3
    DUPLICATE = 4
    BACKGROUND = 5
    # A difficult object or a crowd, and a box of its class on it.
    IGNORED = 6

    @property
    def key(self) -> str:
        return self.name.lower()


ERRORS: tuple[Outcome, ...] = tuple(
    kind for kind in Outcome if kind not in (Outcome.RIGHT, Outcome.IGNORED)
)


def is_error(outcomes: Int[Host, "N"]) -> Bool[Host, "N"]:
    return (outcomes != Outcome.RIGHT) & (outcomes != Outcome.IGNORED)


@dataclass(frozen=True, eq=False)
class Verdicts:
    """An `Outcome` for each guess of a scene, and one for each of its objects."""

    scene: Scene
    of_boxes: Int[Host, "N"]
    of_objects: Int[Host, "M"]
    # The object that each box is on, or -1.
    targets: Int[Host, "N"]
    # The box that found each object, or else the best that has its class wrong or fits it
    # loosely, or -1.
    finders: Int[Host, "M"]

    @property
    def error_count(self) -> int:
        """A wrong box and the object that it cost are one error."""
        return int(is_error(self.of_boxes).sum() + (self.of_objects == Outcome.MISSED).sum())


def _judge_boxes(scene: Scene) -> tuple[Int[Host, "N"], Int[Host, "N"]]:
    """Each box's outcome and target."""
    if not len(scene.truth):
        return np.full(len(scene.boxes), Outcome.BACKGROUND), np.full(len(scene.boxes), -1)
    (taken, counts), overlaps = match_voc(scene), box_iou(scene.boxes, scene.truth)
    own, others = overlaps * scene.is_same_class, overlaps * ~scene.is_same_class
    is_hit = counts & (taken >= 0)
    if scene.crowd.any():
        counts = counts & (coco_overlaps(scene)[:, scene.crowd].max(axis=1) < HIT_IOU)
    # The first that holds decides.
    rules: list[tuple[Host, int, Host | int]] = [
        (is_hit, Outcome.RIGHT, taken),
        (~counts, Outcome.IGNORED, -1),
        (own.max(axis=1) >= HIT_IOU, Outcome.DUPLICATE, own.argmax(axis=1)),
        (others.max(axis=1) >= HIT_IOU, Outcome.WRONG_CLASS, others.argmax(axis=1)),
        (own.max(axis=1) >= NEAR_IOU, Outcome.LOOSE_BOX, own.argmax(axis=1)),
    ]
    conditions, outcomes, targets = zip(*rules, strict=True)
    return np.select(conditions, outcomes, Outcome.BACKGROUND), np.select(conditions, targets, -1)


def judge(scene: Scene) -> Verdicts:
    """The outcomes, if all of a scene's guesses are reported.

    >>> truth, label, no = np.array([[0.0, 0, 10, 10]]), np.array([0]), np.array([False])
    >>> verdicts = judge(Scene(truth + 4, np.array([0.9]), label, truth, label, no, no))
    >>> Outcome(verdicts.of_boxes[0]).key, Outcome(verdicts.of_objects[0]).key
    ('loose_box', 'loose_box')
    """
    of_boxes, targets = _judge_boxes(scene)
    of_objects = np.where(scene.difficult, Outcome.IGNORED, Outcome.MISSED)
    finders = np.full(len(of_objects), -1)
    for outcome in (Outcome.RIGHT, Outcome.WRONG_CLASS, Outcome.LOOSE_BOX):
        best = best_of_each(targets, scene.scores, of_boxes == outcome)
        best = best[of_objects[targets[best]] == Outcome.MISSED]
        of_objects[targets[best]], finders[targets[best]] = outcome, best
    return Verdicts(scene, of_boxes, of_objects, targets, finders)
