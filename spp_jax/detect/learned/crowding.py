"""Telling when an image holds more objects than a learned detector has windows for."""

from __future__ import annotations

import numpy as np

from spp_jax.data.detections import Detections
from spp_jax.detect.interface import MOST_DETECTIONS
from spp_jax.detect.learned.config import Framing

# Several windows fall on each object, so a detector runs out before it reports as many.
_CROWDED_SHARE = 0.5


def crowding(found: Detections, windows: int, framing: Framing) -> str | None:
    """Why there may be more objects than were found with so many `windows`, if there may."""
    if len(found) >= MOST_DETECTIONS:
        return f"only the best {MOST_DETECTIONS} boxes are reported"
    reach = framing.side / framing.tile_zoom / 2 if framing.tile_zoom else np.inf
    centres = found.boxes[found.scores > 0].reshape(-1, 2, 2).mean(axis=1)
    in_one_input = ((np.abs(centres - each) <= reach).all(axis=1).sum() for each in centres)
    if max(in_one_input, default=0) < _CROWDED_SHARE * windows:
        return None
    return f"far more crowded than the training images; only {windows} windows are examined at once"
