"""Bounding-box regression for each class, on pooled features (section 4.1)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spp_jax.detect.config import RegressionConfig
from spp_jax.detect.layers import Linear, side_by_side
from spp_jax.detect.paper.svm import MEAN_NORM
from spp_jax.detect.paper.training_set import Labelled, TrainingSet
from spp_jax.ops.boxes import encode_boxes
from spp_jax.progress import track
from spp_jax.shapes import Float, Host

# Classes share a pass over the images while their features fit in this many values.
_MOST_VALUES = 2**28
_SHARED_WINDOWS = 6000
REGRESSING = "learning to tighten boxes"


def _samples(
    data: TrainingSet, visits: Sequence[Labelled], labels: Sequence[int]
) -> list[tuple[Float[Host, "N D"], Float[Host, "N 4"]]]:
    """Features and targets of several classes' chosen windows, in one pass over the images."""
    counts = Counter(label for visit in visits for label in visit.labels.tolist())
    rows = {k: np.empty((counts[k], data.extractor.width), np.float32) for k in labels}
    targets = {k: np.empty((counts[k], 4), np.float32) for k in labels}
    filled = dict.fromkeys(labels, 0)
    streamed = track(data.rows([visit[:2] for visit in visits]), REGRESSING, len(visits))
    for (image, chosen, covered), found in zip(visits, streamed, strict=True):
        for label in np.unique(covered).tolist():
            own = chosen[covered == label]
            _, nearest = image.nearest((image.objects.labels == label) & ~image.objects.difficult)
            place = slice(filled[label], filled[label] + len(own))
            rows[label][place], filled[label] = found[covered == label], place.stop
            targets[label][place] = encode_boxes(
                image.boxes[own], image.objects.boxes[nearest[own]]
            )
    return [(rows[label], targets[label]) for label in labels]


def _ridge(rows: Float[Host, "N D"], targets: Float[Host, "N 4"], strength: float) -> Linear:
    from sklearn.linear_model import Ridge

    if len(rows) < 2:
        return Linear(np.zeros((rows.shape[1], 4)), np.zeros(4))
    # The strength is meant for features as the SVMs scale them.
    gain = MEAN_NORM / max(float(np.sqrt(np.einsum("nd,nd->n", rows, rows)).mean()), 1e-9)
    rows *= gain
    ridge = Ridge(strength, copy_X=False, solver="cholesky").fit(rows, targets)
    return Linear(ridge.coef_.T * gain, ridge.intercept_)


def _around_a_shared_one(
    samples: Sequence[tuple[Float[Host, "N D"], Float[Host, "N 4"]]],
    strength: float,
    random: np.random.Generator,
) -> list[Linear]:
    """Where an object ends looks much the same in every class, and a rare one has few windows."""
    each = -(-_SHARED_WINDOWS // len(samples))
    picks = [(*sample, random.permutation(len(sample[0]))[:each]) for sample in samples]
    shared = _ridge(
        np.concatenate([rows[chosen] for rows, _, chosen in picks]),
        np.concatenate([targets[chosen] for _, targets, chosen in picks]),
        strength,
    )
    own = (_ridge(rows, targets - shared(rows), strength) for rows, targets in samples)
    return [Linear(shared.kernel + layer.kernel, shared.bias + layer.bias) for layer in own]


def fit_regressors(
    data: TrainingSet, config: RegressionConfig = RegressionConfig(), seed: int = 0
) -> Linear:
    """One layer that gives four `decode_boxes` deltas for each class.

    Args:
      data: From `prepare_training_set`. Its positives-only images are left out.
      config: The ridge, and which windows are learnt from.
      seed: Decides the sample of a class that has too many windows.

    Example::

        regressors = fit_regressors(data, RegressionConfig(ridge=300))
    """
    data = replace(data, images=[image for image in data.images if not image.positives_only])
    random, room = np.random.default_rng(seed), _MOST_VALUES // data.extractor.width
    most, labels, layers = min(config.max_windows, room), range(len(data.classes)), []
    for first in labels[:: room // most]:
        group = labels[first : first + room // most]
        visits, _ = data.sample_covering(group, config.least_iou, most, random)
        samples = _samples(data, visits, group)
        if config.shared:
            layers += _around_a_shared_one(samples, config.ridge, random)
        else:
            layers += [_ridge(*sample, config.ridge) for sample in samples]
    return side_by_side(layers)
