"""A precision-recall curve, and the three ways to average it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spp_jax.errors import require_choice
from spp_jax.shapes import Bool, Float, Host

Metric = Literal["voc07", "area", "coco"]
METRIC_NAMES = {
    "voc07": "11-point (VOC 2007)",
    "area": "area under the curve (VOC 2010 on)",
    "coco": "101-point (COCO)",
}


@dataclass(frozen=True, eq=False)
class Curve:
    """Precision and recall after each ranked result."""

    precision: Float[Host, "N"]
    recall: Float[Host, "N"]

    @classmethod
    def of(cls, scores: Float[Host, "N"], is_hit: Bool[Host, "N"], positives: int) -> Curve:
        hits = np.cumsum(is_hit[np.argsort(-scores, kind="stable")])
        return cls(hits / np.arange(1, len(hits) + 1), hits / max(positives, 1))

    def _envelope(self) -> Float[Host, "N+1"]:
        return np.maximum.accumulate(np.append(self.precision, 0)[::-1])[::-1]

    def best_precision(self, recalls: Float[Host, "R"]) -> Float[Host, "R"]:
        """The highest precision at each recall or beyond; zero where it is never reached."""
        return self._envelope()[np.searchsorted(self.recall, recalls)]

    def average_precision(self, metric: Metric = "voc07") -> float:
        require_choice("metric", metric, METRIC_NAMES)
        if metric == "area":
            return float(np.diff(self.recall, prepend=0) @ self._envelope()[:-1])
        # These are the usual Python evaluators' thresholds, 0.30000000000000004 and all.
        recalls = np.linspace(0, 1, 101) if metric == "coco" else np.arange(0, 1.1, 0.1)
        return float(self.best_precision(recalls).mean())
