"""From margins on unseen images to probabilities, and to a threshold for each of several labels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spp_jax.ops.softmax import sigmoid
from spp_jax.shapes import Float, Host, Int

_SHARPNESS, _LIFT = (1, 30), (0, 4)
_SLOPES = (0.01, 30)
# How hard a class's sigmoid is drawn to that of all classes. A few images outweigh it.
_PULL_TO_POOLED = 0.5
# F1 would have a class that cannot be learnt given to every image.
_LEAST_THRESHOLD = 0.1


def rarity(counts: Int[Host, "K"]) -> Float[Host, "K"]:
    """0 for the commonest class, and for one with no image, which must never win.

    >>> np.exp(rarity(np.array([60, 20, 0]))).round(3).tolist()
    [1.0, 3.0, 1.0]
    """
    return np.log(counts.max() / np.where(counts > 0, counts, counts.max()))


class Softmax(NamedTuple):
    """The logits are `sharpness * margins + lift * rarity`.

    Weights in the SVMs' own loss would do next to nothing: long features separate the training
    images, so no image has a loss. It is on new images that a rare class's margins fall short.
    """

    loss: float
    sharpness: float
    lift: float


def fit_softmax(
    margins: Float[Host, "N K"],
    labels: Int[Host, "N"],
    weights: Float[Host, "N"],
    rarities: Float[Host, "K"],
) -> Softmax:
    """The least log loss, in which the images count by `weights`."""
    from scipy.optimize import minimize, minimize_scalar
    from scipy.special import log_softmax

    # As in Platt's scaling, a little doubt keeps a perfect fit from being certain.
    doubt = 1 / (len(labels) + 2)

    def loss(sharpness: float, lift: float = 0.0) -> float:
        scores = log_softmax(sharpness * margins + lift * rarities[None], axis=1)
        own = scores[np.arange(len(labels)), labels]
        return -float(np.average((1 - doubt) * own + doubt * scores.mean(axis=1), weights=weights))

    if not rarities.any():
        best = minimize_scalar(loss, bounds=_SHARPNESS, method="bounded")
        return Softmax(float(best.fun), float(best.x), 0.0)
    # A lift of 1 is Bayes' rule for equally likely classes, which holds until the images object.
    best = minimize(
        lambda x: loss(*x) + doubt * (x[1] - 1) ** 2, (4, 1), bounds=(_SHARPNESS, _LIFT)
    )
    return Softmax(loss(*best.x), float(best.x[0]), float(best.x[1]))


class Sigmoids(NamedTuple):
    """Platt's scaling, for each class."""

    slopes: Float[Host, "K"]
    offsets: Float[Host, "K"]

    def logits(self, margins: Float[Host, "N K"]) -> Float[Host, "N K"]:
        return margins * self.slopes[None] + self.offsets[None]

    def loss(self, margins: Float[Host, "N K"], signs: Int[Host, "N K"]) -> float:
        return float(np.logaddexp(0, -signs * self.logits(margins))[signs != 0].mean())


def _fit_sigmoid(
    margins: Float[Host, "N"], is_present: Float[Host, "N"], prior: Float[Host, "2"], pull: float
) -> Float[Host, "2"]:
    from scipy.optimize import minimize

    def loss_and_gradient(line: Float[Host, "2"]) -> tuple[float, Float[Host, "2"]]:
        logits, apart = line[0] * margins + line[1], line - prior
        loss = (np.logaddexp(0, logits) - is_present * logits).sum() + pull / 2 * apart @ apart
        errors = sigmoid(logits) - is_present
        return loss, np.array([(errors * margins).sum(), errors.sum()]) + pull * apart

    return minimize(loss_and_gradient, prior, jac=True, bounds=(_SLOPES, (None, None))).x


def fit_sigmoids(
    margins: Float[Host, "N K"], signs: Int[Host, "N K"], training_signs: Int[Host, "M K"]
) -> Sigmoids:
    """`margins` are of images that the SVMs did not see, out of those of `training_signs`."""
    having, lacking = (training_signs > 0).sum(axis=0), (training_signs < 0).sum(axis=0)
    fewer, margins = np.minimum(having, lacking), margins.astype(np.float64)
    # A class's only image is scored by an SVM that knew nothing of the class.
    is_telling = (signs != 0) & (fewer > 1)[None]
    is_present, pooled = signs[is_telling] > 0, np.array([3.0, 0.0])
    doubted = np.where(is_present, 1 - 1 / (is_present.sum() + 2), 1 / ((~is_present).sum() + 2))
    pooled = _fit_sigmoid(margins[is_telling], doubted, pooled, 0.01)

    def line(k: int) -> Float[Host, "2"]:
        if not fewer[k]:  # All that is known is how often it occurs.
            return np.array([0, np.log((having[k] + 1) / (lacking[k] + 1))])
        rows = is_telling[:, k]
        return _fit_sigmoid(margins[rows, k], signs[rows, k] > 0, pooled, _PULL_TO_POOLED)

    return Sigmoids(*np.array([line(k) for k in range(signs.shape[1])], np.float32).T)


def best_threshold(probabilities: Float[Host, "N"]) -> float:
    """The threshold of the best F1, which for calibrated probabilities is half of that F1.

    The F1 is the one that the probabilities expect. That of the labels themselves has chance peaks.

    >>> best_threshold(np.array([1.0, 1, 0, 0])), best_threshold(np.array([0.5, 0.5, 0.0]))
    (0.5, 0.3333333333333333)
    """
    found = np.cumsum(np.sort(probabilities)[::-1])
    scores = 2 * found / (np.arange(1, len(found) + 1) + probabilities.sum())
    return max(float(scores.max(initial=0)) / 2, _LEAST_THRESHOLD)
