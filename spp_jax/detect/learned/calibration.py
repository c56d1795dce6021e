"""Turning a detection's evidence into a probability, and choosing where a score is zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spp_jax.data.detections import sigmoid
from spp_jax.shapes import AnyArray, Bool, Float, Host

# The weights, then the bias, that are usual, and how far a dataset's own may be expected to differ.
# They decide when there are few held-out objects.
_USUAL = np.array([0.6, 2.0, 2.0, 0.5])
_SPREAD = np.array([0.25, 0.7, 0.8, 1.0])
_USUAL_F1, _OBJECTS_OF_USUAL_F1 = 0.6, 5
_LEAST_THRESHOLD = 0.1


class Calibration(NamedTuple):
    """The log-odds that a detection is right are `evidence @ weights + bias`."""

    weights: Float[AnyArray, "3"]
    bias: Float[AnyArray, ""]
    # The log-odds at which the score is zero.
    cut: Float[AnyArray, ""]

    def score(self, evidence: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch"]:
        return sum(evidence[..., i] * self.weights[i] for i in range(3)) + self.bias - self.cut

    def probability(self, scores: Float[Host, "N"]) -> Float[Host, "N"]:
        return sigmoid(scores + float(self.cut))


def best_f1(scores: Float[Host, "N"], is_hit: Bool[Host, "N"], objects: int) -> float:
    hits = np.cumsum(is_hit[np.argsort(-scores, kind="stable")])
    return float((2 * hits / (np.arange(1, len(hits) + 1) + objects)).max(initial=0))


def calibrate(evidence: Float[Host, "N 3"], is_hit: Bool[Host, "N"], objects: int) -> Calibration:
    """Logistic regression on held-out detections, drawn toward the usual weights.

    With true probabilities, F1 is greatest at a threshold of half of that greatest F1 (Lipton et
    al., 2014). That is much steadier on few images than the threshold that did best on them.
    """
    from scipy.optimize import minimize

    rows = np.column_stack([evidence, np.ones(len(evidence))])

    def cost(weights: Float[Host, "4"]) -> tuple[float, Float[Host, "4"]]:
        logits, pull = rows @ weights, (weights - _USUAL) / _SPREAD
        value = (np.logaddexp(0, logits) - is_hit * logits).sum() + pull @ pull / 2
        return value, (sigmoid(logits) - is_hit) @ rows + pull / _SPREAD

    bounds = [(0.1, None), (0.1, None), (0, None), (None, None)]
    weights = minimize(cost, _USUAL, jac=True, method="L-BFGS-B", bounds=bounds).x
    f1s = best_f1(rows @ weights, is_hit, objects), _USUAL_F1
    return _calibration(weights, float(np.average(f1s, weights=(objects, _OBJECTS_OF_USUAL_F1))))


def _calibration(weights: Float[Host, "4"], f1: float) -> Calibration:
    threshold = max(f1 / 2, _LEAST_THRESHOLD)
    cut = np.log(threshold / (1 - threshold))
    return Calibration(*(np.asarray(each, np.float32) for each in (weights[:3], weights[3], cut)))


def usual_calibration() -> Calibration:
    return _calibration(_USUAL, _USUAL_F1)
