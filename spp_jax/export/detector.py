"""A detector in an ONNX file. It imports no JAX."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Self

import numpy as np

from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import Decoded, ImageSource, open_image
from spp_jax.data.images.resizing import size_of
from spp_jax.detect.interface import MOST_DETECTIONS, BaseDetector, Search
from spp_jax.detect.learned.crowding import crowding
from spp_jax.detect.learned.tiles import answers_for
from spp_jax.errors import InputError
from spp_jax.export.facts import OUTPUT, Facts
from spp_jax.export.framing import letterboxes
from spp_jax.export.session import Session
from spp_jax.ops.boxes import box_area, box_iou
from spp_jax.shapes import Bool, Float, Host

_OWN_WINDOWS = "an exported detector proposes its own windows, and can be given no others"
# The greatest float32 under 1, whose log-odds are finite.
_SUREST = 1 - 2.0**-24


def from_columns(columns: Float[Host, "4+K N"], cut: float) -> Detections:
    """In the input's pixels. Unused columns are dropped."""
    (centres, sides), chances = (
        columns[:4].T.reshape(-1, 2, 2).swapaxes(0, 1),
        columns[4:].max(axis=0),
    )
    is_used = chances > 0
    chances = np.minimum(chances[is_used].astype(np.float64), _SUREST)
    boxes = np.concatenate([centres - sides / 2, centres + sides / 2], axis=1)[is_used]
    labels = columns[4:].argmax(axis=0)[is_used].astype(np.int32)
    return Detections(boxes, np.log(chances / (1 - chances)) - cut, labels, chances)


def _distinct(found: Detections, iou: float) -> Bool[Host, "N"]:
    """Which of the detections, which are best first, NMS within each class keeps."""
    is_kept = np.ones(len(found), bool)
    for index, (box, label) in enumerate(zip(found.boxes, found.labels, strict=True)):
        if is_kept[index]:
            later = slice(index + 1, None)
            is_far = box_iou(box[None], found.boxes[later])[0] <= iou
            is_kept[later] &= is_far | (found.labels[later] != label)
    return is_kept


class ExportedDetector(BaseDetector):
    """It letterboxes an image as YOLO's clients do, and cuts it into tiles if the original does."""

    def __init__(self, session: Session, facts: Facts) -> None:
        self.session, self.facts = session, facts
        self.classes, self.seen = facts.classes, facts.seen

    @property
    def nms_iou(self) -> float:
        return self.facts.detecting.nms_iou

    def _sight(self, source: ImageSource, alone: bool = False) -> Detections:
        image, settings, parts = open_image(source), self.facts.detecting, []
        for index, letterbox in enumerate(letterboxes(size_of(image), self.facts)):
            (columns,) = self.session(letterbox.pixels(image), alone=alone)[OUTPUT]
            found = from_columns(columns, settings.cut)
            boxes = letterbox.to_image(found.boxes).astype(np.float32)
            is_whole = settings.framing.whole and index == 0
            is_own = answers_for(letterbox.tile, is_whole, boxes, settings.framing)
            found = Detections(boxes, found.scores, found.labels, found.probabilities, self.classes)
            parts.append(found.take(is_own & (box_area(boxes) > 0)))
        joined = Detections.join(parts)
        joined = joined.take(np.argsort(-joined.scores, kind="stable")[:MOST_DETECTIONS])
        return joined if len(parts) == 1 else joined.take(_distinct(joined, self.nms_iou))

    def detect(
        self,
        image: ImageSource,
        *,
        threshold: float = 0.0,
        proposals: Float[Host, "N 4"] | None = None,
        cache: bool = False,
    ) -> Detections:
        """Boxes that score above `threshold`, best first, on the scale of the original's scores."""
        if proposals is not None:
            raise InputError(_OWN_WINDOWS)
        found = self._sight(image, alone=True)
        return found.take(found.scores > threshold)

    def find(
        self, images: Sequence[Decoded], search: Search, partners: Sequence[Self] = ()
    ) -> list[Detections]:
        if search.proposer:
            raise InputError(_OWN_WINDOWS)
        return [*map(self._sight, images)]

    def reached_limit(self, found: Detections) -> str | None:
        settings = self.facts.detecting
        return crowding(found, settings.windows_kept, settings.framing)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        raise InputError("an exported detector is its .onnx file; copy that")
