"""A detector's worst images, and close-ups of its confident false alarms.

The pictures are bare. The page lays the boxes over them, so that captions are text in any script,
stay sharp when enlarged, and follow the filters.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.metrics.tallies import NOTHING
from spp_jax.metrics.verdicts import ERRORS, Outcome, Verdicts, is_error
from spp_jax.ops.boxes import box_intersection
from spp_jax.shapes import Float, Host
from spp_jax.viz.report.folder import ReportFolder
from spp_jax.viz.report.gallery import Picture, add_picture, choose, file_name, from_images

_SIDE, _CLOSE_UP_SIDE = 1024, 560
_MOST_SUSPECTS, _WORST_OF_A_KIND = 60, 12
# Of an image's boxes, unless it has over half as many objects.
_MOST_DRAWN = 300
# A close-up spans this many times its box, and at least so many pixels.
_CONTEXT, _LEAST_SPAN = 1.8, 96


class Mark(NamedTuple):
    """A box as the page's script takes it. Its place is in percent of the picture."""

    place: list[float]
    label: int
    outcome: int
    # Of a wrong class, the other class that is involved.
    other: int
    confidence: str = ""


class Card(NamedTuple):
    name: str
    picture: Picture
    # How many errors of each kind it has.
    errors: dict[Outcome, int]
    truth: list[Mark]
    boxes: list[Mark]
    undrawn: int


class Suspect(NamedTuple):
    name: str
    picture: Picture
    box: list[int]
    mark: Mark
    truth: list[Mark]
    score: float


def _places(boxes: Float[Host, "N 4"], frame: Sequence[float]) -> list[list[float]]:
    """Left, top, width and height."""
    origin, sides = np.tile(frame[:2], 2), np.tile(np.subtract(frame[2:], frame[:2]), 2)
    corners = (100 * (boxes.astype(np.float64) - origin[None]) / sides[None]).clip(0, 100)
    spans = np.maximum(corners[:, 2:] - corners[:, :2], 0)
    return np.concatenate([corners[:, :2], spans], axis=1).round(2).tolist()


def _marks(
    verdicts: Verdicts, found: Detections, frame: Sequence[float]
) -> tuple[list[Mark], list[Mark]]:
    """Of the objects and of the boxes."""
    scene = verdicts.scene
    given = np.append(scene.labels, NOTHING)[verdicts.finders].tolist()
    meant = np.append(scene.truth_labels, NOTHING)[verdicts.targets].tolist()
    objects = scene.truth_labels.tolist(), verdicts.of_objects.tolist(), given
    boxes = scene.labels.tolist(), verdicts.of_boxes.tolist(), meant, found.confidences()
    return (
        list(map(Mark, _places(scene.truth, frame), *objects)),
        list(map(Mark, _places(scene.boxes, frame), *boxes)),
    )


def _errors(verdicts: Verdicts) -> Counter[tuple[int, int]]:
    """By class and kind. A box of a wrong class counts under the true class too."""
    scene, is_wrong = verdicts.scene, is_error(verdicts.of_boxes)
    is_lost = np.isin(verdicts.of_objects, (Outcome.MISSED, Outcome.WRONG_CLASS))
    labels = np.concatenate([scene.labels[is_wrong], scene.truth_labels[is_lost]])
    kinds = np.concatenate([verdicts.of_boxes[is_wrong], verdicts.of_objects[is_lost]])
    return Counter(zip(labels.tolist(), kinds.tolist(), strict=True))


def _worst(verdicts: Sequence[Verdicts]) -> list[int]:
    counts = np.array([each.error_count for each in verdicts])
    worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
    by_label, by_kind, by_both = (defaultdict[object, Counter[int]](Counter) for _ in range(3))
    for index in worst:
        for (label, kind), count in _errors(verdicts[index]).items():
            for group in (by_label[label], by_kind[kind], by_both[label, kind]):
                group[index] += count
    needed = [index for group in by_label.values() for index, _ in group.most_common(1)]
    needed += [i for group in by_kind.values() for i, _ in group.most_common(_WORST_OF_A_KIND)]
    groups = sorted(by_both.values(), key=Counter.total, reverse=True)
    return choose(worst, needed, ([index for index, _ in each.most_common()] for each in groups))


def worst_images(
    folder: ReportFolder,
    examples: Sequence[Example],
    reported: Sequence[Detections],
    verdicts: Sequence[Verdicts],
) -> list[Card]:
    """Most errors first. `reported` are each image's judged boxes, best first."""

    def make(index: int, image: Image.Image) -> Card:
        own = verdicts[index]
        truth, boxes = _marks(own, reported[index], (0, 0, *image.size))
        outcomes = Counter([*own.of_boxes, *own.of_objects[own.of_objects == Outcome.MISSED]])
        errors = {kind: outcomes[kind] for kind in ERRORS if outcomes[kind]}
        drawn, picture = (
            boxes[: max(_MOST_DRAWN, 2 * len(truth))],
            add_picture(folder, image, _SIDE),
        )
        name = file_name(examples[index])
        return Card(name, picture, errors, truth, drawn, len(boxes) - len(drawn))

    return from_images(make, examples, _worst(verdicts))


def _frame_around(box: Float[Host, "4"], size: tuple[int, int]) -> tuple[int, int, int, int]:
    """A square, as far as the image allows."""
    span = max(_CONTEXT * float((box[2:] - box[:2]).max()), _LEAST_SPAN)
    sides = np.minimum(span, size).astype(int)
    origin = ((box[:2] + box[2:] - sides) / 2).clip(0, size - sides).astype(int)
    (left, top), (right, bottom) = origin.tolist(), (origin + sides).tolist()
    return left, top, right, bottom


def suspects(
    folder: ReportFolder,
    examples: Sequence[Example],
    reported: Sequence[Detections],
    verdicts: Sequence[Verdicts],
) -> list[Suspect]:
    """The most confident false alarms. Duplicates say nothing against a label."""
    candidates = [
        (-each.scene.scores[row], index, int(row))
        for index, each in enumerate(verdicts)
        for row in np.flatnonzero(is_error(each.of_boxes) & (each.of_boxes != Outcome.DUPLICATE))
    ]
    rows = defaultdict(list)
    for _, index, row in sorted(candidates)[:_MOST_SUSPECTS]:
        rows[index].append(row)

    def close_up(index: int, image: Image.Image, row: int) -> Suspect:
        scene = verdicts[index].scene
        frame = _frame_around(scene.boxes[row], image.size)
        truth, boxes = _marks(verdicts[index], reported[index], frame)
        in_view = np.flatnonzero(box_intersection(np.array([frame]), scene.truth)[0])
        return Suspect(
            file_name(examples[index]),
            add_picture(folder, image.crop(frame), _CLOSE_UP_SIDE),
            [round(x) for x in scene.boxes[row].tolist()],
            boxes[row],
            [truth[each] for each in in_view],
            scene.scores[row],
        )

    made = from_images(
        lambda index, image: [close_up(index, image, row) for row in rows[index]],
        examples,
        list(rows),
    )
    return sorted((each for group in made for each in group), key=lambda each: -each.score)
