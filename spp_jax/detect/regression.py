"""Bounding-box regression for each class, on pooled features (section 4.1)."""

from __future__ import annotations

import numpy as np

from spp_jax.detect.config import RegressionConfig
from spp_jax.detect.layers import Linear, side_by_side
from spp_jax.detect.svm import MEAN_NORM
from spp_jax.detect.training_set import TrainingSet, at_most
from spp_jax.ops.boxes import encode_boxes
from spp_jax.progress import track

_MOST_VALUES = 2**28


def _fit_class(
    data: TrainingSet, label: int, config: RegressionConfig, random: np.random.Generator
) -> Linear:
    from sklearn.linear_model import Ridge

    images, width = [each for each in data.images if not each.positives_only], data.extractor.width
    choices = [image.covering(label, config.least_iou) for image in images]
    choices = at_most(choices, min(config.max_windows, _MOST_VALUES // width), random)
    selections = [pair for pair in zip(images, choices, strict=True) if len(pair[1])]
    if not selections:
        return Linear(np.zeros((width, 4)), np.zeros(4))
    targets = []
    for image, chosen in selections:
        _, nearest = image.nearest((image.objects.labels == label) & ~image.objects.difficult)
        targets.append(encode_boxes(image.boxes[chosen], image.objects.boxes[nearest[chosen]]))
    streamed = data.stream(selections)
    rows = np.concatenate(list(track(streamed, f"box regression {label + 1}", len(selections))))
    # The ridge is meant for the features as the SVMs scale them.
    gain = MEAN_NORM / max(float(np.sqrt(np.einsum("nd,nd->n", rows, rows)).mean()), 1e-9)
    rows *= gain
    ridge = Ridge(config.ridge, copy_X=False, solver="cholesky").fit(rows, np.concatenate(targets))
    return Linear(ridge.coef_.T * gain, ridge.intercept_)


def fit_regressors(
    data: TrainingSet, config: RegressionConfig = RegressionConfig(), seed: int = 0
) -> Linear:
    """One layer that gives four `decode_boxes` deltas for each class."""
    random = np.random.default_rng(seed)
    return side_by_side([_fit_class(data, k, config, random) for k in range(len(data.classes))])
