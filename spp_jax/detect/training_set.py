"""Annotated images with their proposals, whose features stream from the cache on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any
from zlib import crc32

import numpy as np

from spp_jax.data.dataset import Example, Objects
from spp_jax.data.images.decoding import (
    ImageSource,
    UnreadableImageError,
    attempt,
    decode_once,
    image_digest,
    report_skipped,
)
from spp_jax.data.images.resizing import Size, size_of
from spp_jax.data.parallel import core_count, parallel_map
from spp_jax.detect.config import WindowConfig
from spp_jax.detect.proposals.proposer import Proposer
from spp_jax.detect.rcnn import extractor_for
from spp_jax.detect.windows import MapExtractor, WindowFeatures
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.ops.boxes import box_iou, clip_boxes
from spp_jax.progress import log, track
from spp_jax.settings import digest
from spp_jax.shapes import Float, Host, Int

LOW_RECALL = 0.9
# Each image in flight holds the features of all its windows.
_MOST_THREADS = 4


@dataclass(frozen=True, eq=False)
class TrainingImage:
    source: ImageSource
    content: str
    size: Size
    objects: Objects
    # The objects' own boxes, then the proposals.
    boxes: Float[Host, "N 4"]
    # Section 4.5: its other objects may be unlabelled, so it yields no negatives.
    positives_only: bool

    def nearest(self, among: Any) -> tuple[Float[Host, "N"], Int[Host, "N"]]:
        """Each box's greatest IoU with the objects that the mask `among` picks, and with which."""
        overlaps = box_iou(self.boxes, self.objects.boxes) * np.asarray(among, np.float32)
        overlaps = np.pad(overlaps, ((0, 0), (0, 1)))  # There may be no object at all.
        return overlaps.max(axis=1), overlaps.argmax(axis=1)

    def covering(self, label: int, least_iou: float) -> Int[Host, "M"]:
        """The boxes that cover an object of this class that is not difficult."""
        wanted = (self.objects.labels == label) & ~self.objects.difficult
        if least_iou >= 1 or not wanted.any():
            return np.flatnonzero(wanted)
        return np.flatnonzero(self.nearest(wanted)[0] >= least_iou)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    images: Sequence[TrainingImage]
    classes: tuple[str, ...]
    extractor: MapExtractor

    @cached_property
    def digest(self) -> str:
        """Changes whenever the features or the labels of any window could."""
        images = [
            (
                each.content,
                crc32(each.boxes.tobytes()),
                each.positives_only,
                each.objects.labels.tolist(),
                each.objects.difficult.tolist(),
            )
            for each in self.images
        ]
        return digest(images, self.classes, self.extractor.digest, self.extractor.config)

    def stream(
        self,
        selections: Sequence[tuple[TrainingImage, Any]],
        function: Callable[[WindowFeatures], Any] = WindowFeatures.take,
    ) -> Iterator[Any]:
        """`function` of the features of each `(image, indices of its boxes)`, in order."""

        def load(selection: tuple[TrainingImage, Any]) -> Any:
            image, chosen = selection
            return function(self.extractor.stored(image.source, image.size, image.boxes, chosen))

        threads = min(core_count(), _MOST_THREADS)
        return parallel_map(load, selections, threads, ahead=threads)

    def recall(self, least_iou: float = 0.5) -> float:
        """The share of objects that some proposal covers."""
        covered = [
            box_iou(each.objects.boxes, each.boxes[len(each.objects.boxes) :]).max(
                axis=1, initial=0
            )[~each.objects.difficult]
            for each in self.images
            if not each.positives_only
        ]
        return float(np.mean(np.concatenate([*covered, np.zeros(0)]) >= least_iou))


def at_most(
    choices: Sequence[np.ndarray], count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Thin several arrays, at random, to `count` entries in all."""
    ends = np.cumsum([len(choice) for choice in choices])
    kept = np.split(random.permutation(ends[-1]) < count, ends[:-1])
    return [choice[keep] for choice, keep in zip(choices, kept, strict=True)]


def _prepare(extractor: MapExtractor, proposer: Proposer | None, example: Example) -> TrainingImage:
    source, objects = decode_once(example.image), example.annotated
    size = size_of(source.image)
    proposals = [] if proposer is None else [proposer(source, cache=True)]
    boxes = clip_boxes(np.concatenate([objects.boxes, *proposals]), size)
    extractor.fill_cache(source, size, boxes)
    content = image_digest(source)
    return TrainingImage(example.image, content, size, objects, boxes, proposer is None)


def prepare_training_set(
    examples: Sequence[Example],
    classes: Sequence[str],
    network: Network,
    config: WindowConfig,
    proposer: Proposer,
    positives_only: Sequence[Example] = (),
) -> TrainingSet:
    """Propose windows and cache feature maps. Unreadable images are skipped with a warning."""
    extractor = extractor_for(network, config)
    work = [partial(_prepare, extractor, proposer, example) for example in examples]
    work += [partial(_prepare, extractor, None, example) for example in positives_only]
    results = list(track(parallel_map(attempt, work), "proposals and feature maps", len(work)))
    report_skipped([each for each in results if isinstance(each, UnreadableImageError)], len(work))
    images = [each for each in results if isinstance(each, TrainingImage)]
    return TrainingSet(images, tuple(classes), extractor)


def report_recall(data: TrainingSet) -> None:
    if all(each.positives_only or each.objects.difficult.all() for each in data.images):
        raise InputError("no readable training image has a box to learn from; see spp inspect")
    recall = data.recall()
    log.info("The proposals cover %.1f%% of the training objects at IoU 0.5", 100 * recall)
    if recall < LOW_RECALL:
        log.warning(
            "Objects that no proposal covers are rarely found, which caps mAP near %.2f. "
            "Try --proposals both",
            recall,
        )
