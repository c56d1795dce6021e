"""How a detector that is being fitted does on images that it has not seen yet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from spp_jax.detect.evaluation import judged
from spp_jax.detect.learned.calibration import Calibration, calibrate
from spp_jax.detect.learned.detector import LearnedDetector, Sighting
from spp_jax.detect.learned.devices import replicas
from spp_jax.detect.learned.survey import Surveyed
from spp_jax.metrics.average_precision import Curve
from spp_jax.parallel import parallel_map
from spp_jax.progress import log, track
from spp_jax.shapes import Bool, Float, Host, Int

CHECKING = "checking on images set aside"


class _Verdicts(NamedTuple):
    """Of every detection that counts."""

    evidence: Float[Host, "N E"]
    is_hit: Bool[Host, "N"]
    labels: Int[Host, "N"]


def _verdicts(detector: LearnedDetector, held: Sequence[Surveyed]) -> _Verdicts:
    detectors = [replace(detector, network=each) for each in replicas(detector.network)]
    size = detector.images_at_once

    def judge(sighting: Sighting, image: Surveyed) -> _Verdicts:
        is_hit, counts = judged(sighting.found, image.example.annotated)
        return _Verdicts(sighting.evidence[counts], is_hit[counts], sighting.found.labels[counts])

    def judge_batch(number: int) -> list[_Verdicts]:
        images, own = held[number * size : (number + 1) * size], detectors[number % len(detectors)]
        return list(map(judge, own.sight([each.example.image for each in images]), images))

    # The first batch compiles, which one thread should do for all.
    numbers = range(-(-len(held) // size))
    batches = chain(map(judge_batch, numbers[:1]), parallel_map(judge_batch, numbers[1:]))
    each = chain.from_iterable(batches)
    nothing = np.zeros((0, len(detector.calibration.weights))), np.zeros(0, bool), np.zeros(0, int)
    columns = zip(nothing, *track(each, CHECKING, len(held)), strict=True)
    return _Verdicts(*map(np.concatenate, columns))


def _labels_to_find(held: Sequence[Surveyed]) -> list[int]:
    return [label for image in held for label in image.example.annotated.labels_to_find.tolist()]


def held_out_ap50(detector: LearnedDetector, held: Sequence[Surveyed]) -> float:
    """Over the classes that the images show, of which there must be one."""
    evidence, is_hit, labels = _verdicts(detector, held)
    scores, precisions = np.asarray(detector.calibration.score(evidence)), []
    for label, objects in zip(*np.unique(_labels_to_find(held), return_counts=True), strict=True):
        own = np.flatnonzero(labels == label)
        own = own[np.argsort(-scores[own], kind="stable")]
        precisions.append(Curve.of(scores[own], is_hit[own], objects).average_precision("area"))
    return float(np.mean(precisions))


def calibrated(detector: LearnedDetector, held: Sequence[Surveyed]) -> Calibration:
    (rows, is_hit, _), objects = _verdicts(detector, held), len(_labels_to_find(held))
    calibration = calibrate(rows, is_hit, objects)
    if objects:
        is_reported = calibration.score(rows) > 0
        right = int(is_hit[is_reported].sum())
        log.info(
            "Part-way, on %d images not learnt from yet: %d of %d objects found, with %d false "
            "alarms",
            *(len(held), right, objects, is_reported.sum() - right),
        )
    else:
        log.warning("Too few images to hold any out: the probabilities are only a usual guess")
    return calibration
