"""Telling an image of no known class, to which linear SVMs would still give one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spp_jax.classify.transfer.features import StoredFeatures
from spp_jax.classify.transfer.svm import blocks_of
from spp_jax.shapes import Float, Host, Int

# A class takes in images down to this many deviations under its own images' mean cosine.
_DEVIATIONS = 3.0
# A class's own spread counts as much as that of all classes once it has so many images.
_IMAGES_TO_KNOW_SPREAD = 10
_FEWEST_IMAGES = 3


class Likeness(NamedTuple):
    """Each class's mean features at unit length, and the least cosine with them that is usual."""

    centres: Float[Host, "K D"]
    least: Float[Host, "K"]

    def is_unfamiliar(self, features: Float[Host, "D"]) -> bool:
        return bool((np.einsum("kd,d->k", self.centres, features) < self.least).all())


def likeness_of(
    features: StoredFeatures | Float[Host, "N D"],
    labels: Int[Host, "N"],
    classes: int,
    gram: Float[Host, "N N"] | None = None,
) -> Likeness | None:
    """From rows of unit length. None if too few images show how much a class varies.

    With their `gram`, the rows are read once and not twice.
    """
    counts, blocks = np.bincount(labels, minlength=classes), blocks_of(features)
    is_known = counts[labels] >= _FEWEST_IMAGES
    if 2 * is_known.sum() <= len(labels):
        return None
    members = np.eye(classes, dtype=np.float32)
    sums = np.asarray(sum(members[:, labels[rows]] @ features[rows] for rows in blocks))
    lengths = np.linalg.norm(sums, axis=1)
    if gram is None:
        parts = ((features[rows] @ sums.T)[members[labels[rows]] > 0] for rows in blocks)
        products = np.concatenate(list(parts))
    else:
        products = (gram @ members[labels])[np.arange(len(labels)), labels]
    # Each image against the others of its class, as a new image would be.
    others = np.sqrt(np.maximum(lengths[labels] ** 2 - 2 * products + 1, 1e-12))
    cosines, own = ((products - 1) / others)[is_known], labels[is_known]
    known = np.bincount(own, minlength=classes)
    means = np.bincount(own, cosines, classes) / np.maximum(known, 1)
    means = np.where(known > 0, means, cosines.mean())
    squares = np.bincount(own, (cosines - means[own]) ** 2, classes)
    freedom = np.maximum(known - 1, 0)
    usual = _IMAGES_TO_KNOW_SPREAD * squares.sum() / freedom.sum()
    spreads = np.sqrt((squares + usual) / (freedom + _IMAGES_TO_KNOW_SPREAD))
    spreads *= np.sqrt(1 + 1 / np.maximum(known, 1))  # The mean of few images is unsure too.
    # Rounding must not make strangers of a class whose images are all the same.
    least = np.where(counts > 0, means - _DEVIATIONS * spreads - 1e-2, 2)
    return Likeness(sums / np.maximum(lengths, 1e-12)[:, None], least.astype(np.float32))
