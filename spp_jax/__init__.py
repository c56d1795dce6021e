"""Spatial pyramid pooling for JAX (He, Zhang, Ren and Sun, TPAMI 2015).

Names are imported when they are first used. The operators load only jax and numpy.
"""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, overload

from spp_jax.errors import InputError
from spp_jax.lazy import lazy_exports
from spp_jax.version import __version__

if TYPE_CHECKING:
    from spp_jax.detect.learned.detector import LearnedDetector
    from spp_jax.models.backbones.base import Backbone
    from spp_jax.models.names import NetworkName, ShippedName
    from spp_jax.models.network import Network
    from spp_jax.ops.align import align_regions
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
            "ops.align": ["align_regions"],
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
    "align_regions",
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


@overload
def load(name_or_path: ShippedName, *, backbone: None = None) -> LearnedDetector: ...
@overload
def load(name_or_path: NetworkName, *, backbone: None = None) -> Network: ...
@overload
def load(name_or_path: str | os.PathLike[str], *, backbone: Backbone | None = None) -> Any: ...
def load(name_or_path: str | os.PathLike[str], *, backbone: Backbone | None = None) -> Any:
    """Open a network, a classifier or a detector. No code from a file or a repository is run.

    Args:
      name_or_path: The detector "sppnet-voc"; one of the networks "efficientnet-lite0",
        "efficientnet-lite2", "resnet18", "resnet50" and "dinov2-small", which is downloaded once;
        "hf:OWNER/NAME[@REVISION]", or a folder laid out as such a repository; a `.safetensors` or
        `.pth` file; or a saved or exported model, whose kind only its content tells.
      backbone: For a model built on a `Backbone` class of your own, an instance of it. The saved
        weights are put into a copy of that instance.

    Example::

        detections = spp_jax.load("sppnet-voc").detect("photo.jpg")
    """
    from spp_jax.loading import load_model

    return load_model(name_or_path, backbone=backbone)
