"""What a detector finds in one image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from spp_jax.shapes import Float, Host, Int

# Turns an uncalibrated SVM margin into a rough probability: 12% at -1 and 88% at 1.
_MARGIN_SHARPNESS = 2.0


def sigmoid(logits: Float[Host, "N"]) -> Float[Host, "N"]:
    return np.exp(-np.logaddexp(0, -logits))


@dataclass(frozen=True, eq=False)
class Detections:
    """What was found in one image. `labels` index a list of classes."""

    boxes: Float[Host, "N 4"]
    scores: Float[Host, "N"]
    labels: Int[Host, "N"]
    # The chance that each is right, from a detector whose scores are calibrated.
    probabilities: Float[Host, "N"] | None = None

    @classmethod
    def of(
        cls, boxes: ArrayLike = (), scores: ArrayLike = (), labels: ArrayLike = ()
    ) -> Detections:
        rows = np.asarray(boxes, np.float32).reshape(-1, 4)
        return cls(rows, np.asarray(scores, np.float64), np.asarray(labels, np.int32))

    @classmethod
    def join(cls, parts: Sequence[Detections]) -> Detections:
        columns = zip(*((p.boxes, p.scores, p.labels) for p in [cls.of(), *parts]), strict=True)
        joined = cls.of(*map(np.concatenate, columns))
        if all(part.probabilities is None for part in parts):
            return joined
        return replace(joined, probabilities=np.concatenate([part._chances() for part in parts]))

    def __len__(self) -> int:
        return len(self.scores)

    def take(self, chosen: slice | Sequence[int] | Host) -> Detections:
        chances = None if self.probabilities is None else self.probabilities[chosen]
        return Detections(self.boxes[chosen], self.scores[chosen], self.labels[chosen], chances)

    def _chances(self) -> Float[Host, "N"]:
        if self.probabilities is None:
            return sigmoid(_MARGIN_SHARPNESS * self.scores)
        return self.probabilities

    def confidences(self) -> list[str]:
        """For people: percentages if they are calibrated, and else the scores."""
        if self.probabilities is None:
            return [f"{score:.2f}" for score in self.scores]
        return [f"{chance:.0%}" for chance in self.probabilities]

    def records(self, classes: Sequence[str]) -> list[dict[str, str | float | list[float]]]:
        rows = zip(self.boxes.tolist(), self.scores, self._chances(), self.labels, strict=True)
        return [
            {
                "label": classes[label],
                "score": float(score),
                "probability": float(chance),
                "box": [round(x, 2) for x in box],
            }
            for box, score, chance, label in rows
        ]
