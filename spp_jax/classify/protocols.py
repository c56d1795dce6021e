"""How the paper measures transfer: random splits for Caltech101, and mAP for VOC."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.classify.svm import held_out_margins
from spp_jax.data.dataset import Example
from spp_jax.metrics.average_precision import Curve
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


def presence_signs(examples: Sequence[Example], classes: int) -> Int[Host, "N K"]:
    """The devkit's image labels: 1 if a class is present, 0 if only as difficult, else -1."""
    signs = np.full((len(examples), classes), -1, np.int8)
    for row, example in zip(signs, examples, strict=True):
        objects = example.annotated
        row[objects.labels] = 0
        row[objects.labels[~objects.difficult]] = 1
    return signs


def multi_label_map(
    gram: Float[Host, "N N"], signs: Int[Host, "N K"], train: np.ndarray, test: np.ndarray, c: float
) -> float:
    """11-point mAP over the classes that `test` has. Images labelled 0 are left out of a class."""
    margins = held_out_margins(gram, signs, train, test, c)
    curves = [
        Curve.of(scores[truth != 0], truth[truth != 0] > 0, int((truth > 0).sum()))
        for scores, truth in zip(margins.T, signs[test].T, strict=True)
        if (truth > 0).any()
    ]
    return float(np.mean([curve.average_precision("voc07") for curve in curves]))
