"""Running detectors over many images."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import chain, islice

from threadpoolctl import threadpool_limits

from spp_jax.data.dataset import Example, class_indices
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import (
    Decoded,
    ImageSource,
    UnreadableImageError,
    attempt,
    decode_once,
    succeeded,
)
from spp_jax.detect.interface import MOST_DETECTIONS, BaseDetector, Search, WindowSource
from spp_jax.detect.selection import NEVER
from spp_jax.errors import InputError
from spp_jax.parallel import core_count, heavy_job_count, parallel_map
from spp_jax.progress import listed, log, track, warn_once
from spp_jax.shapes import Host, Int


def detect_each(
    detectors: Sequence[BaseDetector],
    images: Iterable[ImageSource],
    threshold: float = 0.0,
    proposer: WindowSource | None = None,
    cache: bool = False,
    or_closest: bool = False,
) -> Iterator[Detections | UnreadableImageError]:
    """Results in order, from a few images at a time. Several detectors are combined.

    With `or_closest`, an image with nothing above the threshold gets its one best detection.
    """
    if len({detector.classes for detector in detectors}) > 1:
        raise InputError("detectors can be combined only if they have the same classes")
    search = Search(threshold, proposer, cache, or_closest)
    teams = [[each] for each in detectors if not each.shares_windows]
    teams += filter(None, [[each for each in detectors if each.shares_windows]])

    def combined(parts: Iterable[Detections | UnreadableImageError]) -> Detections:
        found = search.kept(Detections.join(succeeded(parts)))
        if len(teams) == 1:
            return found
        from spp_jax.detect.suppression import suppress  # One exported detector needs no JAX.

        return suppress(found, teams[0][0].nms_iou, MOST_DETECTIONS)

    def detect(sources: Sequence[ImageSource]) -> list[Detections | UnreadableImageError]:
        decoded = [attempt(decode_once, source) for source in sources]
        readable = [each for each in decoded if isinstance(each, Decoded)]
        results = zip(*(first.find(readable, search, rest) for first, *rest in teams), strict=True)
        return [
            attempt(combined, next(results)) if isinstance(each, Decoded) else each
            for each in decoded
        ]

    remaining, size = iter(images), max(detector.images_at_once for detector in detectors)
    batches = iter(lambda: list(islice(remaining, size)), [])
    return chain.from_iterable(parallel_map(detect, batches, heavy_job_count()))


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
    detectors: Sequence[BaseDetector],
    examples: Sequence[Example],
    classes: Sequence[str],
    proposer: WindowSource | None = None,
) -> tuple[list[Detections], list[str]]:
    """Detections at any score, labelled by `classes`, and what was wrong with unreadable images.

    An unreadable image has no detections, so its objects count as missed.
    """
    labels = _labels_among(classes, detectors[0].classes, examples)
    images = (example.image for example in examples)
    results = detect_each(detectors, images, NEVER / 2, proposer, cache=True)
    found, failures = [], []
    for result in track(results, "detecting", len(examples)):
        if isinstance(result, UnreadableImageError):
            log.warning("%s; its objects count as missed", result)
            failures.append(str(result))
            result = Detections.of()
        relabelled = replace(result, labels=labels[result.labels]).named(classes)
        found.append(relabelled.take(relabelled.labels >= 0))
    return found, failures
