"""Image decoding, dataset readers, augmentation and batching. Nothing here knows a model."""

from typing import TYPE_CHECKING

from spp_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from spp_jax.data.dataset import Dataset, Example, Objects
    from spp_jax.data.images.decoding import read_image
    from spp_jax.data.labels import LabelWriter
    from spp_jax.data.sources import open_dataset
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "data.dataset": ["Dataset", "Example", "Objects"],
            "data.images.decoding": ["read_image"],
            "data.labels": ["LabelWriter"],
            "data.sources": ["open_dataset"],
        },
    )

__all__ = ["Dataset", "Example", "LabelWriter", "Objects", "open_dataset", "read_image"]
