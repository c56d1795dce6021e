"""How the paper measures transfer: random splits for Caltech101, and mAP for VOC."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.classify.transfer.selection import choose_c
from spp_jax.classify.transfer.svm import held_out_margins, signs_of
from spp_jax.data.dataset import presence_signs as presence_signs
from spp_jax.metrics.average_precision import Curve
from spp_jax.metrics.top_k import mean_per_class
from spp_jax.shapes import Float, Host, Int


def random_split(
    labels: Int[Host, "N"], seed: int, training: int = 30, testing: int = 50
) -> tuple[Int[Host, "T"], Int[Host, "U"]]:
    """Indices of `training` images of each class, and of up to `testing` of the rest."""
    random = np.random.default_rng(seed)
    members = [random.permutation(np.flatnonzero(labels == k)) for k in np.unique(labels)]
    return (
        np.concatenate([each[:training] for each in members]),
        np.concatenate([each[training : training + testing] for each in members]),
    )


def split_accuracy(
    grams: Sequence[Float[Host, "N N"]],
    labels: Int[Host, "N"],
    train: np.ndarray,
    test: np.ndarray,
    costs: Sequence[float],
) -> tuple[float, float]:
    """Accuracy per image and per class. `train` alone chooses among the `grams` and the `costs`."""
    classes, gram, c = int(labels.max()) + 1, grams[0], costs[0]
    if len(grams) * len(costs) > 1:
        choices = [choose_c(g[np.ix_(train, train)], labels[train], classes, costs) for g in grams]
        gram, c = grams[choices.index(min(choices))], min(choices).c
    margins = held_out_margins(gram, signs_of(labels, classes), train, test, c)
    is_right = margins.argmax(axis=1) == labels[test]
    return float(is_right.mean()), mean_per_class(is_right, labels[test])


def mean_average_precision(margins: Float[Host, "N K"], signs: Int[Host, "N K"]) -> float:
    """11-point mAP over the classes that are present. Images labelled 0 are left out of a class."""
    curves = [
        Curve.of(scores[truth != 0], truth[truth != 0] > 0, int((truth > 0).sum()))
        for scores, truth in zip(margins.T, signs.T, strict=True)
        if (truth > 0).any()
    ]
    return float(np.mean([curve.average_precision("voc07") for curve in curves]))


def multi_label_map(
    gram: Float[Host, "N N"], signs: Int[Host, "N K"], train: np.ndarray, test: np.ndarray, c: float
) -> float:
    return mean_average_precision(held_out_margins(gram, signs, train, test, c), signs[test])


def bootstrapped_map(
    margins: Float[Host, "N K"], signs: Int[Host, "N K"], resamples: int
) -> Float[Host, "R"]:
    """The mAP of each resample of the images. Every call draws the same ones, so calls pair up."""
    random = np.random.default_rng(0)
    draws = (random.integers(len(signs), size=len(signs)) for _ in range(resamples))
    usable = (draw for draw in draws if (signs[draw] > 0).any())
    return np.array([mean_average_precision(margins[draw], signs[draw]) for draw in usable])
