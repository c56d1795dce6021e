"""Turning a detection's evidence into a probability, and choosing where a score is zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spp_jax.data.detections import sigmoid
from spp_jax.shapes import AnyArray, Bool, Float, Host

# For each count of pieces of evidence: the weights, then the bias, that are usual, and how far a
# dataset's own may be expected to differ. They decide when there are few held-out objects. Stored
# detectors reckon their context by the first.
_USUAL = {3: np.array([0.6, 2.0, 2.0, 0.5]), 5: np.array([0.65, 1.5, 2.8, 0.3, -0.7, 0.6])}
_SPREAD = {3: np.array([0.25, 0.7, 0.8, 1.0]), 5: np.array([0.25, 0.7, 1.0, 0.1, 0.3, 1.0])}
_BOUNDS = (0.1, None), (0.1, None), (0, None), (0, None), (None, 0)
_USUAL_F1, _OBJECTS_OF_USUAL_F1 = 0.6, 5
_LEAST_THRESHOLD = 0.1


class Calibration(NamedTuple):
    """The log-odds that a detection is right are `evidence @ weights + bias`."""

    weights: Float[AnyArray, "E"]
    bias: Float[AnyArray, ""]
    # The log-odds at which the score is zero.
    cut: Float[AnyArray, ""]

    def score(self, evidence: Float[AnyArray, "*batch E"]) -> Float[AnyArray, "*batch"]:
        terms = (evidence[..., i] * self.weights[i] for i in range(len(self.weights)))
        return sum(terms) + self.bias - self.cut

    def probability(self, scores: Float[Host, "N"]) -> Float[Host, "N"]:
        return sigmoid(scores + float(self.cut))


def best_f1(scores: Float[Host, "N"], is_hit: Bool[Host, "N"], objects: int) -> float:
    hits = np.cumsum(is_hit[np.argsort(-scores, kind="stable")])
    return float((2 * hits / (np.arange(1, len(hits) + 1) + objects)).max(initial=0))


def calibrate(evidence: Float[Host, "N E"], is_hit: Bool[Host, "N"], objects: int) -> Calibration:
    """Logistic regression on held-out detections, drawn toward the usual weights.

    With true probabilities, F1 is greatest at a threshold of half of that greatest F1 (Lipton et
    al., 2014). That is much steadier on few images than the threshold that did best on them.
    """
    from scipy.optimize import minimize

    rows = np.column_stack([evidence, np.ones(len(evidence))])
    count = evidence.shape[1]
    usual, spread = _USUAL[count], _SPREAD[count]

    def cost(weights: Float[Host, "E+1"]) -> tuple[float, Float[Host, "E+1"]]:
        logits, pull = rows @ weights, (weights - usual) / spread
        value = (np.logaddexp(0, logits) - is_hit * logits).sum() + pull @ pull / 2
        return value, (sigmoid(logits) - is_hit) @ rows + pull / spread

    bounds = [*_BOUNDS[:count], (None, None)]
    weights = minimize(cost, usual, jac=True, method="L-BFGS-B", bounds=bounds).x
    f1s = best_f1(rows @ weights, is_hit, objects), _USUAL_F1
    return _calibration(weights, float(np.average(f1s, weights=(objects, _OBJECTS_OF_USUAL_F1))))


def _calibration(weights: Float[Host, "E+1"], f1: float) -> Calibration:
    threshold = max(f1 / 2, _LEAST_THRESHOLD)
    cut = np.log(threshold / (1 - threshold))
    return Calibration(*(np.asarray(each, np.float32) for each in (weights[:-1], weights[-1], cut)))


def usual_calibration(context: bool = False) -> Calibration:
    return _calibration(_USUAL[5 if context else 3], _USUAL_F1)
