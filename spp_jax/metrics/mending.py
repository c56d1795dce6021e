"""How much the mAP would rise if one kind of error were mended and nothing else changed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spp_jax.metrics.average_precision import Metric
from spp_jax.metrics.matching import COCO_MOST_DETECTIONS, Scene, match_voc
from spp_jax.metrics.ranking import Marks, class_curves, mark
from spp_jax.metrics.verdicts import ERRORS, Outcome, Verdicts
from spp_jax.shapes import Host, Int


def mended(scene: Scene, reported: Int[Host, "R"], verdicts: Verdicts, kind: Outcome) -> Scene:
    """`scene` without the errors of one kind, or `scene` itself if it has none.

    A wrong box that stood for an object takes its class or its outline, and keeps its score. Other
    wrong boxes go. A missed object gets an exact box, which ranks first.

    Args:
      scene: With every guess.
      reported: The indices of the guesses that were judged.
      verdicts: Theirs.
      kind: One of `ERRORS`.
    """
    wrong, lost = reported[verdicts.of_boxes == kind], np.flatnonzero(verdicts.of_objects == kind)
    if not (len(wrong) or len(lost)):
        return scene
    boxes, scores = scene.truth[lost], np.full(len(lost), np.inf)
    if kind != Outcome.MISSED:
        finders = reported[verdicts.finders[lost]]
        scores = scene.scores[finders]
        boxes = boxes if kind == Outcome.LOOSE_BOX else scene.boxes[finders]
    # An unreported guess that hit such an object would now be a duplicate.
    is_kept = ~np.isin(match_voc(scene)[0], lost) if len(lost) else np.ones(len(scene.boxes), bool)
    is_kept[wrong] = False
    rest = scene.keeping(is_kept)
    return replace(
        rest,
        boxes=np.concatenate([rest.boxes, boxes]),
        scores=np.concatenate([rest.scores, scores]),
        labels=np.concatenate([rest.labels, scene.truth_labels[lost]]),
    )


def _mean_at_hit_iou(images: Sequence[Marks], metric: Metric) -> float:
    first = [replace(each, is_hit=each.is_hit[:1], counts=each.counts[:1]) for each in images]
    curves = class_curves(first).values()
    return float(np.mean([curve.average_precision(metric) for (curve,) in curves]))


def gains(
    scenes: Sequence[Scene],
    reported: Sequence[Int[Host, "R"]],
    verdicts: Sequence[Verdicts],
    metric: Metric,
    most: int = COCO_MOST_DETECTIONS,
) -> Iterator[tuple[Outcome, float]]:
    """Each kind of error, with the mAP of the `mended` scenes less that of `scenes`.

    With COCO's metric that is AP50. Errors are judged at IoU 0.5, and at stricter overlaps the
    exact boxes that mending gives would be credited with more than the error cost.
    """
    marks = [mark(scene, metric, most) for scene in scenes]
    before = _mean_at_hit_iou(marks, metric)
    for kind in ERRORS:
        after = list(marks)
        for index, image in enumerate(zip(scenes, reported, verdicts, strict=True)):
            if (scene := mended(*image, kind)) is not scenes[index]:
                after[index] = mark(scene, metric, most)
        yield kind, _mean_at_hit_iou(after, metric) - before
