"""The choices that fitting a classifier offers. Importing this loads no JAX."""

from dataclasses import dataclass
from typing import Literal

from spp_jax.errors import require_positive

View = Literal["full", "crop", "warp"]
ClassWeights = Literal["equal", "natural"]
DEFAULT_SCALES = (224, 320)
_USUAL_EPOCHS, _FEWEST_STEPS = 6, 100


@dataclass(frozen=True)
class FineTuning:
    """How `fit_classifier` trains the backbone.

    >>> FineTuning().steps_for(1600), FineTuning().steps_for(50), FineTuning(2).steps_for(50)
    (600, 100, 7)
    """

    epochs: int | None = None
    """Passes over the images. By default 6, or as many as make 100 steps."""
    learning_rate: float | None = None
    """Adam's, relative to the size of the weights. By default 0.002, or 0.0005 for DINOv2."""
    mirror: bool = True
    """Show half of the images mirrored."""
    batch_size: int = 16
    seed: int = 0

    def __post_init__(self) -> None:
        sizes = {"--epochs": self.epochs, "batch_size": self.batch_size}
        require_positive(**sizes, **{"--learning-rate": self.learning_rate})

    def steps_for(self, images: int) -> int:
        steps = -(-(self.epochs or _USUAL_EPOCHS) * images // self.batch_size)
        return steps if self.epochs else max(steps, _FEWEST_STEPS)
