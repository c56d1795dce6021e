"""Annotated images with their proposals, whose features stream from the cache on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar
from zlib import crc32

import numpy as np

from spp_jax.cache.arrays import require_room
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
from spp_jax.detect.box_sizes import NOTHING_TO_LEARN
from spp_jax.detect.config import Method, WindowConfig
from spp_jax.detect.interface import WindowSource
from spp_jax.detect.paper.extractors import extractor_for
from spp_jax.detect.paper.windows import Chosen, MapExtractor, RowExtractor, WindowFeatures
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.ops.boxes import box_area, box_iou, clip_boxes
from spp_jax.parallel import heavy_job_count, parallel_map
from spp_jax.progress import log, track
from spp_jax.settings import digest
from spp_jax.shapes import Bool, Float, Host, Int

Result = TypeVar("Result")

PREPARING = "preparing the images"
LOW_RECALL = 0.9
# Proposals are searched for in a reduced image, where an object of this share of the side is lost.
SMALL_SIDE = 0.06
_USUAL_ASPECT = 4 / 3
_SAMPLED_WINDOWS = 32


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
    # Its features are those of its mirror image. The boxes keep their own frame.
    mirrored: bool = False

    def nearest(self, among: Bool[Host, "M"] | bool) -> tuple[Float[Host, "N"], Int[Host, "N"]]:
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


class Labelled(NamedTuple):
    """Some of an image's boxes, and the class that each covers."""

    image: TrainingImage
    chosen: Int[Host, "M"]
    labels: Int[Host, "M"]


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

    def features(self, image: TrainingImage, chosen: Chosen) -> WindowFeatures:
        # A few objects' features take a thousandth of the room of their image's maps.
        read = self.extractor.stored_rows if image.positives_only else self.extractor.stored
        return read(image.source, image.size, image.boxes, chosen, image.mirrored)

    def stream(
        self,
        selections: Sequence[tuple[TrainingImage, Chosen]],
        function: Callable[[WindowFeatures], Result],
    ) -> Iterator[Result]:
        """`function` of the features of each `(image, indices of its boxes)`, in order."""
        threads = heavy_job_count()
        return parallel_map(
            lambda selection: function(self.features(*selection)), selections, threads, threads
        )

    def rows(
        self, selections: Sequence[tuple[TrainingImage, Chosen]]
    ) -> Iterator[Float[Host, "M D"]]:
        return self.stream(selections, WindowFeatures.take)

    @cached_property
    def _images_by_class(self) -> list[list[int]]:
        holders: list[list[int]] = [[] for _ in self.classes]
        for index, image in enumerate(self.images):
            for label in set(image.objects.labels.tolist()):
                holders[label].append(index)
        return holders

    def sample_covering(
        self, labels: Sequence[int], least_iou: float, most: int, random: np.random.Generator
    ) -> tuple[list[Labelled], list[int]]:
        """Up to `most` of the boxes that cover each class, by image, and how many each class has.

        A class looks only at its own images: all pairs would come to 90 million in ILSVRC.
        """
        by_image: dict[int, list[tuple[int, int]]] = {}
        counts = []
        for label in labels:
            holders = self._images_by_class[label]
            covering = [self.images[index].covering(label, least_iou) for index in holders]
            counts.append(sum(map(len, covering)))
            for index, kept in zip(holders, at_most(covering, most, random), strict=True):
                for box in kept.tolist():
                    by_image.setdefault(index, []).append((box, label))
        found = [Labelled(self.images[i], *np.array(by_image[i]).T) for i in sorted(by_image)]
        return found, counts

    def coverage(self) -> tuple[Float[Host, "N"], Float[Host, "N"]]:
        """Each object's greatest IoU with a proposal, and its side as a share of its image's."""
        overlaps, sides = [np.zeros(0)], [np.zeros(0)]
        for image in self.images:
            if not image.positives_only:
                objects = image.objects.boxes[~image.objects.difficult]
                proposals = image.boxes[len(image.objects.boxes) :]
                overlaps.append(box_iou(objects, proposals).max(axis=1, initial=0))
                sides.append(np.sqrt(box_area(objects) / np.prod(image.size)))
        return np.concatenate(overlaps), np.concatenate(sides)

    def recall(self, least_iou: float = 0.5) -> float:
        """The share of objects that some proposal covers."""
        return float(np.mean(self.coverage()[0] >= least_iou))


def random_windows(
    images: Sequence[TrainingImage], random: np.random.Generator
) -> list[tuple[TrainingImage, Int[Host, "M"]]]:
    """A few of each image's, from which to estimate the features' statistics."""
    return [(image, random.permutation(len(image.boxes))[:_SAMPLED_WINDOWS]) for image in images]


def at_most(
    choices: Sequence[np.ndarray], count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Thin several arrays, at random, to `count` entries in all."""
    if not choices:
        return []
    ends = np.cumsum([len(choice) for choice in choices])
    kept = np.split(random.permutation(ends[-1]) < count, ends[:-1])
    return [choice[keep] for choice, keep in zip(choices, kept, strict=True)]


def _prepare(
    extractor: MapExtractor, proposer: WindowSource | None, mirror: bool, example: Example
) -> TrainingImage:
    source, objects = decode_once(example.image), example.annotated
    size = size_of(source.image)
    proposals = [] if proposer is None else [proposer(source, cache=True)]
    boxes = clip_boxes(np.concatenate([objects.boxes, *proposals]), size)
    for mirrored in (False, True) if mirror else (False,):
        if proposer is None:
            extractor.stored_rows(source, size, boxes, [], mirrored)
        else:
            extractor.fill_cache(source, size, boxes, mirrored)
    content = image_digest(source)
    return TrainingImage(example.image, content, size, objects, boxes, proposer is None)


def _bytes_per_image(extractor: MapExtractor, proposer: WindowSource) -> int:
    """About what the float16 maps or windows of a photograph take in the cache."""
    if isinstance(extractor, RowExtractor):
        return 2 * extractor.width * proposer.config.max_windows
    return sum(
        2 * spec.channels * round(_USUAL_ASPECT * int(spec.geometry.output_size(scale)) ** 2)
        for spec in map(extractor.network.map_spec, extractor.layers)
        for scale in extractor.config.scales
    )


def prepare_training_set(
    examples: Sequence[Example],
    classes: Sequence[str],
    network: Network,
    config: WindowConfig,
    proposer: WindowSource,
    positives_only: Sequence[Example] = (),
    *,
    mirror: bool = False,
    title: str = PREPARING,
) -> TrainingSet:
    """Propose windows and cache feature maps. Unreadable images are skipped with a warning.

    Args:
      examples: Images with boxes, whose labels index `classes`.
      classes: The names of the classes.
      network: The backbone.
      config: The maps, the pyramid and the scales.
      proposer: Gives each image's windows.
      positives_only: Images that give only their objects, as positives (section 4.5).
      mirror: Also cache the mirror images now. Otherwise fine-tuning does, as it needs them.
      title: Of the progress bar.

    Example::

        data = prepare_training_set(examples, classes, network, config.windows, Proposer())
        print(data.recall())
    """
    extractor = extractor_for(network, config)
    needed = len(examples) * _bytes_per_image(extractor, proposer)
    needed += 2 * extractor.width * sum(len(each.annotated.boxes) for each in positives_only)
    count = len(examples) + len(positives_only)
    require_room(needed * (2 if mirror else 1), f"the features of {count} images")
    work = [partial(_prepare, extractor, proposer, mirror, example) for example in examples]
    work += [partial(_prepare, extractor, None, mirror, example) for example in positives_only]
    results = list(track(parallel_map(attempt, work), title, len(work)))
    report_skipped([each for each in results if isinstance(each, UnreadableImageError)], len(work))
    images = [each for each in results if isinstance(each, TrainingImage)]
    return TrainingSet(images, tuple(classes), extractor)


def _remedy(missed_sides: Float[Host, "N"], method: Method | None) -> str:
    if (small := float(np.mean(missed_sides < SMALL_SIDE))) > 0.5:
        return (
            f"The cause is their size: {small:.0%} of the missed ones are under {SMALL_SIDE:.0%} "
            "of their image's side. Cut the images into tiles"
        )
    return "Allow more windows for each image" if method == "both" else "Try --proposals both"


def report_recall(data: TrainingSet, method: Method | None = None) -> None:
    """Log the share of objects that proposals cover. `method` is the one that made them."""
    if all(each.positives_only or each.objects.difficult.all() for each in data.images):
        raise InputError(NOTHING_TO_LEARN)
    overlaps, sides = data.coverage()
    recall = float(np.mean(overlaps >= 0.5))
    log.info("The proposals cover %.1f%% of the training objects at IoU 0.5", 100 * recall)
    if recall < LOW_RECALL:
        log.warning(
            "Objects that no proposal covers are rarely found, which caps mAP near %.2f. %s",
            recall,
            _remedy(sides[overlaps < 0.5], method),
        )
