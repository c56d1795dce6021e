"""How much the mAP would rise if one kind of error were mended and nothing else changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spp_jax.metrics.average_precision import Metric
from spp_jax.metrics.matching import COCO_MOST_DETECTIONS, Scene, match_voc
from spp_jax.metrics.ranking import mark, mean_average_precision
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


def gains(
    scenes: Sequence[Scene],
    reported: Sequence[Int[Host, "R"]],
    verdicts: Sequence[Verdicts],
    metric: Metric,
    most: int = COCO_MOST_DETECTIONS,
) -> dict[Outcome, float]:
    """For each kind of error, the mAP of the `mended` scenes less that of `scenes`."""
    marks = [mark(scene, metric, most) for scene in scenes]
    before = mean_average_precision(marks, metric)

    def gain(kind: Outcome) -> float:
        after = list(marks)
        for index, image in enumerate(zip(scenes, reported, verdicts, strict=True)):
            if (scene := mended(*image, kind)) is not scenes[index]:
                after[index] = mark(scene, metric, most)
        return mean_average_precision(after, metric) - before

    return {kind: gain(kind) for kind in ERRORS}
