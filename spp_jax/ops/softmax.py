"""Softmax and the sigmoid on the host, for which SciPy is too slow to import."""

from __future__ import annotations

import numpy as np

from spp_jax.shapes import Float, Host


def softmax(logits: Float[Host, "*shape"], axis: int = -1) -> Float[Host, "*shape"]:
    """Weights that sum to 1 along `axis`.

    >>> softmax(np.array([1000, 1000, -np.inf])).tolist()
    [0.5, 0.5, 0.0]
    """
    weights = np.exp(logits - logits.max(axis=axis, keepdims=True))
    return weights / weights.sum(axis=axis, keepdims=True)


def sigmoid(logits: Float[Host, "*shape"]) -> Float[Host, "*shape"]:
    """Each logit's own probability.

    >>> sigmoid(np.array([-1000.0, 0, 1000])).tolist()
    [0.0, 0.5, 1.0]
    """
    return np.exp(-np.logaddexp(0, -logits))
