"""What a detector finds in one image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spp_jax.shapes import Float, Host, Int


@dataclass(frozen=True, eq=False)
class Detections:
    """What was found in one image. `labels` index a list of classes."""

    boxes: Float[Host, "N 4"]
    scores: Float[Host, "N"]
    labels: Int[Host, "N"]

    @classmethod
    def of(cls, boxes: Any = (), scores: Any = (), labels: Any = ()) -> Detections:
        boxes = np.asarray(boxes, np.float32).reshape(-1, 4)
        return cls(boxes, np.asarray(scores, np.float64), np.asarray(labels, np.int32))

    @classmethod
    def join(cls, parts: Sequence[Detections]) -> Detections:
        columns = zip(*((p.boxes, p.scores, p.labels) for p in [cls.of(), *parts]), strict=True)
        return cls.of(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.scores)

    def take(self, chosen: Any) -> Detections:
        return Detections(self.boxes[chosen], self.scores[chosen], self.labels[chosen])

    def records(self, classes: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {"label": classes[label], "score": float(score), "box": [round(x, 2) for x in box]}
            for box, score, label in zip(self.boxes.tolist(), self.scores, self.labels, strict=True)
        ]
