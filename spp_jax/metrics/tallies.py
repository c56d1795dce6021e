"""The verdicts of many images, added up by class, by size and by threshold."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from spp_jax.metrics.verdicts import ERRORS, Outcome, Verdicts, is_error
from spp_jax.ops.boxes import box_area
from spp_jax.shapes import Bool, Float, Host, Int

# COCO's sizes, and the sides of the squares whose areas part them.
SIZES, SIZE_LIMITS = ("small", "medium", "large"), (32, 96)
# In a confusion, the side on which there is no object, or no box.
NOTHING = -1


@dataclass(frozen=True)
class Tally:
    """How many boxes, and how many objects, had each `Outcome`."""

    boxes: tuple[int, ...]
    objects: tuple[int, ...]

    @property
    def found(self) -> int:
        return self.objects[Outcome.RIGHT]

    @property
    def missed(self) -> int:
        """Every object that was not found, whatever the cause."""
        return sum(self.objects[kind] for kind in ERRORS)

    @property
    def false_alarms(self) -> int:
        return sum(self.boxes[kind] for kind in ERRORS)

    @property
    def precision(self) -> float | None:
        right = self.boxes[Outcome.RIGHT]
        return share(right, right + self.false_alarms)

    @property
    def recall(self) -> float | None:
        return share(self.found, self.found + self.missed)

    @property
    def f1(self) -> float | None:
        return share(2 * self.found, 2 * self.found + self.missed + self.false_alarms)

    def errors(self, kind: Outcome) -> int:
        """A wrong box and the object that it cost are one error."""
        return (self.objects if kind == Outcome.MISSED else self.boxes)[kind]


def share(part: int, whole: int) -> float | None:
    return part / whole if whole else None


def _joined(parts: Iterable[Host]) -> Host:
    return np.concatenate([np.zeros(0, int), *parts])


def _tallies(
    images: Sequence[Verdicts],
    box_groups: Int[Host, "N"],
    object_groups: Int[Host, "M"],
    count: int,
) -> list[Tally]:
    boxes, objects = np.zeros((2, count, len(Outcome)), int)
    np.add.at(boxes, (box_groups, _joined(each.of_boxes for each in images)), 1)
    np.add.at(objects, (object_groups, _joined(each.of_objects for each in images)), 1)
    rows = zip(boxes.tolist(), objects.tolist(), strict=True)
    return [Tally(tuple(of_boxes), tuple(of_objects)) for of_boxes, of_objects in rows]


def by_class(images: Sequence[Verdicts], classes: int) -> list[Tally]:
    """A box counts under the class that it names, and an object under its own."""
    labels = _joined(each.scene.labels for each in images)
    return _tallies(images, labels, _joined(each.scene.truth_labels for each in images), classes)


def by_size(images: Sequence[Verdicts]) -> dict[str, Tally]:
    """A box counts under the size of the object that it is on, or else under its own."""
    box_areas, object_areas = [], []
    for each in images:
        object_areas.append(areas := box_area(each.scene.truth))
        of_targets = np.append(areas, 0)[each.targets]
        box_areas.append(np.where(each.targets < 0, box_area(each.scene.boxes), of_targets))
    of_boxes, of_objects = (
        np.digitize(_joined(areas), np.square(SIZE_LIMITS)) for areas in (box_areas, object_areas)
    )
    return dict(zip(SIZES, _tallies(images, of_boxes, of_objects, len(SIZES)), strict=True))


def total(tallies: Sequence[Tally]) -> Tally:
    boxes, objects = np.sum([(each.boxes, each.objects) for each in tallies], axis=0).tolist()
    return Tally(tuple(boxes), tuple(objects))


def confusions(images: Sequence[Verdicts]) -> Counter[tuple[int, int]]:
    """How often each true class was given each class. Every box and object counts once.

    An object pairs with the box that found it, or else with the best box of a wrong class on it.
    Any other object, and any other false alarm, pairs with `NOTHING`.
    """
    pairs: Counter[tuple[int, int]] = Counter()
    for each in images:
        scene, is_counted = each.scene, each.of_objects != Outcome.IGNORED
        is_paired = (each.of_objects == Outcome.RIGHT) | (each.of_objects == Outcome.WRONG_CLASS)
        given, is_stray = np.full(len(is_paired), NOTHING), is_error(each.of_boxes)
        given[is_paired] = scene.labels[each.finders[is_paired]]
        is_stray[each.finders[is_paired]] = False
        truths = scene.truth_labels[is_counted].tolist()
        pairs.update(zip(truths, given[is_counted].tolist(), strict=True))
        pairs.update((NOTHING, label) for label in scene.labels[is_stray].tolist())
    return pairs


@dataclass(frozen=True, eq=False)
class Sweep:
    """Each class's right boxes and false alarms at each of several thresholds."""

    thresholds: Float[Host, "T"]
    found: Int[Host, "K T"]
    false_alarms: Int[Host, "K T"]
    # Whether the thresholds are probabilities, which a box passes by reaching them.
    is_confidence: bool


def by_threshold(
    images: Sequence[Verdicts], classes: int, thresholds: Float[Host, "T"], is_confidence: bool
) -> Sweep:
    """`thresholds` rise. One judgement serves all, since no box's depends on a worse box."""
    labels = _joined(each.scene.labels for each in images)
    outcomes = _joined(each.of_boxes for each in images)
    scores = _joined(each.scene.scores for each in images)
    passed = np.searchsorted(thresholds, scores, "right" if is_confidence else "left")

    def passing(is_chosen: Bool[Host, "N"]) -> Int[Host, "K T"]:
        counts = np.zeros((classes, len(thresholds) + 1), int)
        np.add.at(counts, (labels[is_chosen], passed[is_chosen]), 1)
        return counts[:, ::-1].cumsum(axis=1)[:, ::-1][:, 1:]

    found, false_alarms = passing(outcomes == Outcome.RIGHT), passing(is_error(outcomes))
    return Sweep(thresholds, found, false_alarms, is_confidence)
