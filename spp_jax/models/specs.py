"""What is known of a network without building it. Importing this loads no Flax."""

from __future__ import annotations

from dataclasses import dataclass

from spp_jax.ops.bins import PAPER_LEVELS, Level
from spp_jax.ops.geometry import Geometry
from spp_jax.ops.pyramid import Reduction


@dataclass(frozen=True)
class Preprocessing:
    """Pixels from 0 to 255 enter the backbone as `(pixel - mean) / deviation`."""

    mean: tuple[float, float, float] = (128.0, 128.0, 128.0)
    deviation: tuple[float, float, float] = (1.0, 1.0, 1.0)
    # The side of the crops that the network was trained on.
    input_size: int = 224
    resample: str = "bilinear"
    # The share of the resized image's short side that a test crop covers.
    crop_fraction: float = 224 / 256


@dataclass(frozen=True)
class MapSpec:
    geometry: Geometry
    channels: int


@dataclass(frozen=True)
class HeadConfig:
    """How a network gets from its last map to class scores."""

    levels: tuple[Level, ...] = PAPER_LEVELS
    reduction: Reduction = "max"
    hidden: tuple[int, ...] = (4096, 4096)
    dropout: float = 0.5
    # The paper's "no SPP" baseline: one 6x6 level, which at 224 is its pool5, and no other size.
    fixed_size: bool = False
    # The map to pool, if it is not to be the backbone's deepest.
    layer: str | None = None
