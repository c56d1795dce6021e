"""The views and scales that features are taken at. Importing this loads no JAX."""

from typing import Literal

View = Literal["full", "crop", "warp"]
DEFAULT_SCALES = (224, 320)
