"""Image decoding, dataset readers, augmentation and batching. Nothing here knows a model."""

from spp_jax.data.dataset import Dataset, Example, Objects
from spp_jax.data.images.decoding import read_image
from spp_jax.data.sources import open_dataset

__all__ = ["Dataset", "Example", "Objects", "open_dataset", "read_image"]
