"""Choosing an export's one input shape, where the original gives each image a shape of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, attempt, upright_size
from spp_jax.data.images.resizing import Size
from spp_jax.detect.learned.config import GREATEST_SIDE, LEAST_SIDE

# Width over height. Of everyday photographs, four in five are about 4:3 and the rest upright.
PHOTOGRAPH_ASPECT = 1.24
_MOST_ASPECT, _STRIDE, _SURVEYED = 4.0, 32, 512
# A letterbox loses more by shrinking an image than by padding it, so sides are mostly rounded up.
_ROUNDED_DOWN = 0.25


def typical_aspect(images: Sequence[ImageSource]) -> float | None:
    """The geometric mean of width over height, if any image is readable."""
    sizes = (attempt(upright_size, image) for image in images[:: len(images) // _SURVEYED + 1])
    logs = [math.log(s[1] / s[0]) for s in sizes if not isinstance(s, UnreadableImageError)]
    return float(np.clip(np.exp(np.mean(logs)), 1 / _MOST_ASPECT, _MOST_ASPECT)) if logs else None


def letterbox_size(side: int, aspect: float) -> Size:
    """About `side` squared pixels, as the original gives each image.

    >>> [letterbox_size(448, aspect) for aspect in (PHOTOGRAPH_ASPECT, 1, 3 / 4, 16 / 9)]
    [(416, 512), (448, 448), (512, 384), (352, 608)]
    """
    lengths = side * aspect ** np.array([-0.5, 0.5])
    rounded = _STRIDE * np.ceil(lengths / _STRIDE - _ROUNDED_DOWN)
    height, width = np.clip(rounded, LEAST_SIDE, GREATEST_SIDE).astype(int).tolist()
    return height, width
