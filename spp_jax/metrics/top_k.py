"""Classification error."""

from __future__ import annotations

import numpy as np

from spp_jax.ops.boxes import namespace
from spp_jax.shapes import AnyArray, Float, Host, Int

# Far below every class.
UNRANKED = 2**30


def true_class_rank(
    scores: Float[AnyArray, "N K"], labels: Int[AnyArray, "N"]
) -> Int[AnyArray, "N"]:
    """How many classes come before the true one. Ties go to the lower index, as in `argmax`.

    A negative label or a NaN score ranks far below every class.
    """
    xp = namespace(scores, labels)
    own = xp.take_along_axis(scores, xp.maximum(labels, 0)[:, None], axis=1)
    is_earlier = xp.arange(scores.shape[1])[None] < labels[:, None]
    rank = ((scores > own) | ((scores == own) & is_earlier)).sum(axis=1)
    return xp.where((labels < 0) | xp.isnan(scores).any(axis=1), UNRANKED, rank)


def mean_per_class(is_right: np.ndarray, labels: Int[Host, "N"]) -> float:
    return float(np.mean([is_right[labels == label].mean() for label in np.unique(labels)]))
