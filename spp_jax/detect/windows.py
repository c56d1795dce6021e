"""What both detectors do with windows, before and after pooling them."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.data.images.resizing import Size
from spp_jax.data.limits import MAX_WINDOWS
from spp_jax.detect.config import WindowConfig
from spp_jax.errors import InputError
from spp_jax.ops.boxes import as_boxes, box_area, clip_boxes
from spp_jax.shapes import Array, Float, Host


def checked_proposals(boxes: Float[Host, "N 4"], size: Size) -> Float[Host, "M 4"]:
    """Clipped to the image, without those that leave nothing."""
    if len(boxes) > MAX_WINDOWS:
        raise InputError(f"{len(boxes):,} proposals is over the limit of {MAX_WINDOWS:,}")
    boxes = clip_boxes(as_boxes(np, boxes), size)
    return boxes[box_area(boxes) > 0]


def join_maps(parts: Sequence[Array], config: WindowConfig) -> Float[Array, "N D"]:
    if config.normalise:
        parts = [x * jax.lax.rsqrt((x * x).sum(axis=1, keepdims=True) + 1e-12) for x in parts]
    return jnp.concatenate(parts, axis=1)
