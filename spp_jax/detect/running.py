"""Running detectors over many images."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from threadpoolctl import threadpool_limits

from spp_jax.data.dataset import Example, class_indices
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import (
    Decoded,
    ImageSource,
    UnreadableImageError,
    attempt,
    decode_once,
)
from spp_jax.detect.learned.detector import MOST_DETECTIONS, LearnedDetector, inputs_per_batch
from spp_jax.detect.paper.detector import MOST_PER_CLASS, Detector, above, detect_together
from spp_jax.detect.paper.proposer import Proposer
from spp_jax.detect.suppression import suppress
from spp_jax.errors import InputError
from spp_jax.parallel import core_count, heavy_job_count, parallel_map
from spp_jax.progress import listed, log, track, warn_once
from spp_jax.shapes import Host, Int

# Several windows fall on each object, so a detector runs out before it reports as many.
_CROWDED_SHARE = 0.5


def detect_each(
    detectors: Sequence[Detector],
    images: Iterable[ImageSource],
    threshold: float = 0.0,
    proposer: Proposer | None = None,
    cache: bool = False,
    or_closest: bool = False,
) -> Iterator[Detections | UnreadableImageError]:
    """Results in order, from a few images at a time. Several detectors are combined.

    With `or_closest`, an image with nothing above the threshold gets its one best detection.
    """
    if len({detector.classes for detector in detectors}) > 1:
        raise InputError("detectors can be combined only if they have the same classes")
    learned = [each for each in detectors if isinstance(each, LearnedDetector)]
    others = [each for each in detectors if each not in learned]

    def combined(image: Decoded, parts: list[Detections]) -> Detections:
        if others:
            boxes = (proposer or others[0].proposer)(image, cache=cache)
            parts.append(detect_together(others, image, boxes, threshold, cache, or_closest))
        found = above(Detections.join(parts), threshold, or_closest)
        return (
            found
            if len(parts) == 1
            else suppress(found, learned[0].config.nms_iou, MOST_DETECTIONS)
        )

    def detect(sources: Sequence[ImageSource]) -> list[Detections | UnreadableImageError]:
        decoded = [attempt(decode_once, source) for source in sources]
        readable = [each for each in decoded if isinstance(each, Decoded)]
        given = [proposer(each, cache=cache) for each in readable] if proposer and learned else None
        sightings = [iter(detector.sight(readable, given)) for detector in learned]
        return [
            attempt(combined, each, [next(own).found for own in sightings])
            if isinstance(each, Decoded)
            else each
            for each in decoded
        ]

    remaining, size = iter(images), inputs_per_batch() if learned else 1
    batches = iter(lambda: list(islice(remaining, size)), [])
    return chain.from_iterable(parallel_map(detect, batches, heavy_job_count()))


def reached_limit(detectors: Sequence[Detector], found: Detections) -> str | None:
    """Why an image may hold more objects than were reported, if it may."""
    first = detectors[0]
    if not isinstance(first, LearnedDetector):
        is_full = np.bincount(found.labels, minlength=1).max() >= MOST_PER_CLASS
        return f"only the best {MOST_PER_CLASS} boxes of a class are reported" if is_full else None
    if len(found) >= MOST_DETECTIONS:
        return f"only the best {MOST_DETECTIONS} boxes are reported"
    count, framing, boxes = (
        first.config.windows_kept,
        first.config.framing,
        found.boxes[found.scores > 0],
    )
    reach = framing.side / framing.tile_zoom / 2 if framing.tile_zoom else np.inf
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    in_one_input = ((np.abs(centres - centre) <= reach).all(axis=1).sum() for centre in centres)
    if max(in_one_input, default=0) >= _CROWDED_SHARE * count:
        return (
            f"far more crowded than the training images; only {count} windows are examined at once"
        )
    return None


def sharing_cores(image_count: int) -> AbstractContextManager[object]:
    """Split BLAS's threads between the images that `detect_each` runs together.

    Otherwise its idle threads spin on the cores that the other images need. The limit holds for
    the whole process, so `spp detect` sets it and the library does not.
    """
    together = max(1, min(image_count, heavy_job_count()))
    return threadpool_limits(core_count() // together if together > 1 else None, "blas")


def _labels_among(
    classes: Sequence[str], own: Sequence[str], examples: Sequence[Example]
) -> Int[Host, "K"]:
    """Where each of a detector's classes is among a dataset's, or -1."""
    if not set(own) & set(classes):
        raise InputError(
            f"the dataset's classes ({listed(classes)}) include none of the detector's "
            f"({listed(own)}); names must match exactly"
        )
    present = {int(n) for each in examples if each.objects for n in each.objects.labels}
    if unknown := [name for n, name in enumerate(classes) if n in present and name not in own]:
        warn_once(
            f"The detector has no class named {listed(unknown)}, so those objects count as missed. "
            f"It has {listed(own)}"
        )
    return class_indices(own, classes)


def detect_all(
    detectors: Sequence[Detector],
    examples: Sequence[Example],
    classes: Sequence[str],
    proposer: Proposer | None = None,
) -> tuple[list[Detections], list[str]]:
    """Detections at any score, labelled by `classes`, and what was wrong with unreadable images.

    An unreadable image has no detections, so its objects count as missed.
    """
    from spp_jax.detect.paper.svm import NEVER  # It imports Flax, which `spp detect` does without.

    labels = _labels_among(classes, detectors[0].classes, examples)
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
