"""What a detector finds in one image."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from spp_jax.lazy import from_above
from spp_jax.ops.boxes import box_iou
from spp_jax.shapes import Float, Host, Int, Shaped

if TYPE_CHECKING:
    from spp_jax.data.images.decoding import ImageSource

# Turns an uncalibrated SVM margin into a rough probability: 12% at -1 and 88% at 1.
_MARGIN_SHARPNESS = 2.0
# Boxes of different classes that overlap this much are one object.
_SAME_OBJECT_IOU = 0.7
_MOST_IN_REPR = 10


def sigmoid(logits: Float[Host, "N"]) -> Float[Host, "N"]:
    return np.exp(-np.logaddexp(0, -logits))


class Detection(NamedTuple):
    """One row of `Detections`."""

    xyxy: Float[Host, "4"]
    confidence: float
    class_id: int
    class_name: str
    score: float


@dataclass(frozen=True, eq=False, repr=False)
class Detections:
    """What was found in one image. It is iterated, indexed and masked as an array is.

    `xyxy`, `confidence`, `class_id` and `data` are the fields that supervision's class takes.

    >>> found = Detections.of([[0, 0, 8, 8], [9, 9, 20, 20]], [1, -1], [1, 0]).named(["cat", "dog"])
    >>> [each.class_name for each in found], len(found[found.confidence > 0.5])
    (['dog', 'cat'], 1)
    >>> found[:1]
    Detections('dog' 1.00 at [0, 0, 8, 8])
    """

    boxes: Float[Host, "N 4"]
    scores: Float[Host, "N"]
    labels: Int[Host, "N"]
    # The chance that each is right, from a detector whose scores are calibrated.
    probabilities: Float[Host, "N"] | None = None
    # What `labels` index. Without them, a class's name is its number.
    classes: tuple[str, ...] = ()
    # Where they were found, for a notebook to draw.
    image: ImageSource | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls, boxes: ArrayLike = (), scores: ArrayLike = (), labels: ArrayLike = ()
    ) -> Detections:
        rows = np.asarray(boxes, np.float32).reshape(-1, 4)
        return cls(rows, np.asarray(scores, np.float64), np.asarray(labels, np.int32))

    @classmethod
    def join(cls, parts: Sequence[Detections]) -> Detections:
        columns = zip(*((p.boxes, p.scores, p.labels) for p in [cls.of(), *parts]), strict=True)
        names = {part.classes for part in parts if part.classes}
        joined = cls.of(*map(np.concatenate, columns)).named(names.pop() if len(names) == 1 else ())
        if all(part.probabilities is None for part in parts):
            return joined
        return replace(joined, probabilities=np.concatenate([part.confidence for part in parts]))

    def named(self, classes: Sequence[str]) -> Detections:
        return replace(self, classes=tuple(classes))

    def __len__(self) -> int:
        return len(self.scores)

    def take(self, chosen: slice | Sequence[int] | Host) -> Detections:
        chances = None if self.probabilities is None else self.probabilities[chosen]
        columns = self.boxes[chosen], self.scores[chosen], self.labels[chosen], chances
        return Detections(*columns, self.classes, image=self.image)

    @overload
    def __getitem__(self, chosen: int) -> Detection: ...
    @overload
    def __getitem__(self, chosen: slice | Sequence[int] | Host) -> Detections: ...
    def __getitem__(self, chosen: int | slice | Sequence[int] | Host) -> Detection | Detections:
        if isinstance(chosen, int | np.integer):
            return next(iter(self.take([chosen])))
        return self.take(list(chosen) if isinstance(chosen, tuple) else chosen)

    def __iter__(self) -> Iterator[Detection]:
        columns = self.confidence, self.labels, self.class_name, self.scores
        return map(Detection, self.boxes, *(column.tolist() for column in columns))

    def __repr__(self) -> str:
        rows = [
            f"{each.class_name!r} {confidence} at {[round(x) for x in each.xyxy.tolist()]}"
            for each, confidence in zip(self[:_MOST_IN_REPR], self.confidences(), strict=False)
        ]
        more = f" and {len(self) - len(rows)} more" if len(self) > len(rows) else ""
        return f"Detections({', '.join(rows)}{more})"

    def _repr_html_(self) -> str:
        return str(from_above("viz.notebook").detections_html(self))

    @property
    def xyxy(self) -> Float[Host, "N 4"]:
        return self.boxes

    @property
    def confidence(self) -> Float[Host, "N"]:
        """`probabilities`, or for the paper's detector a rough one from each margin."""
        if self.probabilities is None:
            return sigmoid(_MARGIN_SHARPNESS * self.scores)
        return self.probabilities

    @property
    def class_id(self) -> Int[Host, "N"]:
        return self.labels

    @property
    def class_name(self) -> Shaped[Host, "N"]:
        return np.array(self.classes, str)[self.labels] if self.classes else self.labels.astype(str)

    @property
    def data(self) -> dict[str, Shaped[Host, "N"]]:
        return {"class_name": self.class_name}

    def best_guesses(self) -> Int[Host, "M"]:
        """The indices that `one_label_each` keeps."""
        order = np.argsort(-self.scores, kind="stable")
        boxes, labels, is_kept = self.boxes[order], self.labels[order], np.ones(len(self), bool)
        for index, (box, label) in enumerate(zip(boxes, labels, strict=True)):
            if is_kept[index]:
                later = slice(index + 1, None)
                is_same = box_iou(box[None], boxes[later])[0] > _SAME_OBJECT_IOU
                is_kept[later] &= ~is_same | (labels[later] == label)
        return order[is_kept]

    def one_label_each(self) -> Detections:
        """Best first, without the second guesses at an object's class."""
        return self.take(self.best_guesses())

    def confidences(self) -> list[str]:
        """For people: percentages if they are calibrated, and else the scores."""
        if self.probabilities is None:
            return [f"{score:.2f}" for score in self.scores]
        return [f"{chance:.0%}" for chance in self.probabilities]

    def records(self, classes: Sequence[str] = ()) -> list[dict[str, str | float | list[float]]]:
        return [
            {
                "label": each.class_name,
                "score": each.score,
                "probability": each.confidence,
                "box": [round(x, 2) for x in each.xyxy.tolist()],
            }
            for each in (self.named(classes) if len(classes) else self)
        ]
