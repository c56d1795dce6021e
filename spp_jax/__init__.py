"""Spatial pyramid pooling for JAX (He, Zhang, Ren and Sun, TPAMI 2015).

Names are imported when they are first used. The operators load only jax and numpy.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from spp_jax.errors import InputError
from spp_jax.lazy import lazy_exports
from spp_jax.version import __version__

if TYPE_CHECKING:
    from spp_jax.ops.bins import num_bins
    from spp_jax.ops.boxes import box_iou, clip_boxes, decode_boxes, encode_boxes
    from spp_jax.ops.geometry import Geometry, SlidingWindow, project_boxes
    from spp_jax.ops.pyramid import adaptive_pool, pool
    from spp_jax.ops.regions import pool_regions
    from spp_jax.ops.suppression import nms, nms_per_class
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "ops.bins": ["num_bins"],
            "ops.boxes": ["box_iou", "clip_boxes", "decode_boxes", "encode_boxes"],
            "ops.geometry": ["Geometry", "SlidingWindow", "project_boxes"],
            "ops.pyramid": ["adaptive_pool", "pool"],
            "ops.regions": ["pool_regions"],
            "ops.suppression": ["nms", "nms_per_class"],
        },
    )

__all__ = [
    "Geometry",
    "InputError",
    "SlidingWindow",
    "__version__",
    "adaptive_pool",
    "box_iou",
    "clip_boxes",
    "decode_boxes",
    "encode_boxes",
    "load",
    "nms",
    "nms_per_class",
    "num_bins",
    "pool",
    "pool_regions",
    "project_boxes",
]


def load(name_or_path: str | os.PathLike[str], *, backbone: Any = None) -> Any:
    """Open a saved network, classifier or detector, or a pretrained one by name.

    The names are "efficientnet-lite0", "efficientnet-lite2" and the detector "sppnet-voc".

    A model built on a `Backbone` class of your own needs an instance of it as `backbone`; the
    saved weights are put into a copy of that instance.
    """
    from spp_jax.loading import load_model  # Flax and Orbax take seconds to import.

    return load_model(name_or_path, backbone=backbone)
