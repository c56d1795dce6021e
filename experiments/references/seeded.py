"""Weights and images that PyTorch's side and ours both make from a seed, with NumPy alone."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping, Sequence

import numpy as np


def _array(name: str, shape: Sequence[int]) -> np.ndarray:
    # RandomState's streams never change. Generator's may.
    values = np.random.RandomState(zlib.crc32(name.encode())).uniform(-1, 1, shape)
    if name.endswith("weight") and len(shape) > 1:
        return values * math.sqrt(6 / math.prod(shape[1:]))
    is_gain = name.endswith(("weight", "running_var", "lambda1"))
    return 1 + values / 2 if is_gain else values / 2


def seeded_state(shapes: Mapping[str, Sequence[int]]) -> dict[str, np.ndarray]:
    """Every array matters to the output, and activations keep roughly their size."""
    return {name: np.asarray(_array(name, shape), np.float32) for name, shape in shapes.items()}


def seeded_image(height: int, width: int) -> np.ndarray:
    """Blocks of colour, with noise."""
    random = np.random.RandomState(height * width)
    blocks = random.randint(0, 200, (height // 12 + 1, width // 20 + 1, 3))
    pixels = blocks.repeat(12, axis=0).repeat(20, axis=1)[:height, :width]
    return (pixels + random.randint(0, 56, pixels.shape)).astype(np.uint8)
