"""Average precision as COCO defines it, over objects of all sizes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.metrics.average_precision import ClassInImage, Curve
from spp_jax.ops.boxes import box_area, box_intersection
from spp_jax.shapes import Bool, Float, Host

OVERLAPS = np.linspace(0.5, 0.95, 10)
# Of each class in each image.
MOST_DETECTIONS = 100


def _overlaps(boxes: Float[Host, "N 4"], image: ClassInImage, crowd: Host) -> Float[Host, "N M"]:
    """IoU, but with a crowd the share of the detection that lies in it."""
    boxes, truth = boxes.astype(np.float64), image.truth.astype(np.float64)
    shared, areas = box_intersection(boxes, truth), box_area(boxes)[:, None]
    union = np.where(crowd[None], areas, areas + box_area(truth)[None] - shared)
    return shared / np.where(union > 0, union, 1)


def _match(image: ClassInImage) -> tuple[Float[Host, "N"], Bool[Host, "T N"], Bool[Host, "T N"]]:
    """The best detections' scores, and at each overlap which of them hit, and which count.

    Each takes the free object that it overlaps most. One that finds none, but lies on a crowd or
    on a difficult object, is neither right nor wrong.
    """
    order = np.argsort(-image.scores, kind="stable")[:MOST_DETECTIONS]
    crowd = np.zeros(len(image.truth), bool) if image.crowd is None else image.crowd
    overlaps, is_excuse = _overlaps(image.boxes[order], image, crowd), image.difficult | crowd
    # Reversed, since COCO gives a tie to the later object.
    regular = overlaps[:, ~is_excuse][:, ::-1]
    is_hit = np.zeros((len(OVERLAPS), len(order)), bool)
    is_free = np.ones((len(OVERLAPS), regular.shape[1]), bool)
    for index in np.flatnonzero(regular.max(axis=1, initial=0) >= OVERLAPS[0]):
        offers = regular[index] * is_free
        is_hit[:, index] = hits = offers.max(axis=1) >= OVERLAPS
        is_free[hits, offers.argmax(axis=1)[hits]] = False
    is_excused = overlaps[:, is_excuse].max(axis=1, initial=0)[None] >= OVERLAPS[:, None]
    return image.scores[order], is_hit, is_hit | ~is_excused


def coco_curves(images: Sequence[ClassInImage]) -> tuple[Curve, ...]:
    """One class's curve at each of `OVERLAPS`."""
    parts = zip(*map(_match, images), strict=True)
    scores, hits, counted = (np.concatenate(each, axis=-1) for each in parts)
    positives = sum(int((~image.difficult).sum()) for image in images)
    return tuple(
        Curve.of(scores[counts], is_hit[counts], positives)
        for is_hit, counts in zip(hits, counted, strict=True)
    )
