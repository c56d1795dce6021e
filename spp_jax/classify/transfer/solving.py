"""From stored features and the chosen C to a classifier's last layer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.calibration import best_threshold, fit_sigmoids, rarity
from spp_jax.classify.transfer.selection import Assessed
from spp_jax.metrics.label_answers import LabelAnswers
from spp_jax.ops.softmax import sigmoid
from spp_jax.shapes import Float, Host


class Solution(NamedTuple):
    """The logits are `sharpness * (features @ kernel + bias)`."""

    kernel: Float[Host, "D K"]
    bias: Float[Host, "K"]
    sharpness: float
    thresholds: Float[Host, "K"] | None
    # Cross-validated: each class's recall, or its F1 if it has a threshold. NaN if unknown.
    scores: tuple[float, ...]


def solve(assessed: Assessed) -> Solution:
    """SVMs on all of the images, with the calibration folded in."""
    choice, store, targets, gram = assessed
    kernel, bias = svm.fit_linear_svms(store, targets.signs, choice.c, gram)
    if not targets.goal.is_multi_label:
        bias = bias + (choice.lift / choice.sharpness * rarity(targets.counts)).astype(np.float32)
        return Solution(kernel, bias, choice.sharpness, None, choice.recalls)
    # Not the sample that chose C: a rare class's threshold needs every image that it has.
    folds = svm.folds_of(targets.labels, targets.is_scored)
    margins = svm.out_of_fold_margins(store, targets.signs, folds, choice.c, gram)
    signs = targets.signs[targets.is_scored]
    sigmoids = fit_sigmoids(margins, signs, targets.signs)
    chances = sigmoid(sigmoids.logits(margins))
    cuts = np.array([best_threshold(each) for each in chances.T], np.float32)
    cuts[sigmoids.slopes == 0] = 0.5
    tallies = LabelAnswers(signs, chances, cuts).by_class()
    scores = tuple(each.f1 or 0.0 if each.images else np.nan for each in tallies)
    kernel, bias = kernel * sigmoids.slopes[None], sigmoids.logits(bias[None])[0]
    return Solution(kernel, bias, 1.0, cuts, scores)
