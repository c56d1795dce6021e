"""Bounding-box regression for each class, on pooled features (section 4.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spp_jax.detect.config import RegressionConfig
from spp_jax.detect.layers import Linear, side_by_side
from spp_jax.detect.svm import MEAN_NORM
from spp_jax.detect.training_set import TrainingSet, at_most
from spp_jax.ops.boxes import encode_boxes
from spp_jax.progress import track
from spp_jax.shapes import Float, Host

# Classes share a pass over the images while their features fit in this many values.
_MOST_VALUES = 2**28


def _samples(
    data: TrainingSet, choices: Mapping[int, Sequence[np.ndarray]]
) -> dict[int, tuple[Float[Host, "N D"], Float[Host, "N 4"]]]:
    """Features and targets of several classes' chosen windows, in one pass over the images."""
    counts = {label: sum(map(len, chosen)) for label, chosen in choices.items()}
    rows = {k: np.empty((count, data.extractor.width), np.float32) for k, count in counts.items()}
    targets = {label: np.zeros((0, 4), np.float32) for label in choices}
    visits = [
        (image, chosen)
        for image, *chosen in zip(data.images, *choices.values(), strict=True)
        if any(map(len, chosen))
    ]
    streamed = data.stream([(image, np.concatenate(chosen)) for image, chosen in visits])
    for (image, chosen), found in zip(
        visits, track(streamed, "box regression", len(visits)), strict=True
    ):
        parts = np.split(found, np.cumsum(list(map(len, chosen)))[:-1])
        for label, own, part in zip(choices, chosen, parts, strict=True):
            _, nearest = image.nearest((image.objects.labels == label) & ~image.objects.difficult)
            deltas = encode_boxes(image.boxes[own], image.objects.boxes[nearest[own]])
            rows[label][len(targets[label]) :][: len(part)] = part
            targets[label] = np.concatenate([targets[label], deltas])
    return {label: (rows[label], targets[label]) for label in choices}


def _ridge(rows: Float[Host, "N D"], targets: Float[Host, "N 4"], strength: float) -> Linear:
    from sklearn.linear_model import Ridge

    if len(rows) < 2:
        return Linear(np.zeros((rows.shape[1], 4)), np.zeros(4))
    # The strength is meant for features as the SVMs scale them.
    gain = MEAN_NORM / max(float(np.sqrt(np.einsum("nd,nd->n", rows, rows)).mean()), 1e-9)
    rows *= gain
    ridge = Ridge(strength, copy_X=False, solver="cholesky").fit(rows, targets)
    return Linear(ridge.coef_.T * gain, ridge.intercept_)


def fit_regressors(
    data: TrainingSet, config: RegressionConfig = RegressionConfig(), seed: int = 0
) -> Linear:
    """One layer that gives four `decode_boxes` deltas for each class."""
    data = replace(data, images=[image for image in data.images if not image.positives_only])
    random, room = np.random.default_rng(seed), _MOST_VALUES // data.extractor.width
    most, labels, layers = min(config.max_windows, room), range(len(data.classes)), []
    for first in labels[:: room // most]:
        choices = {
            label: at_most(
                [each.covering(label, config.least_iou) for each in data.images], most, random
            )
            for label in labels[first : first + room // most]
        }
        layers += [_ridge(*sample, config.ridge) for sample in _samples(data, choices).values()]
    return side_by_side(layers)
