"""Pictures of boxes, curves and feature maps. Nothing here opens a window."""

from typing import TYPE_CHECKING

from spp_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from spp_jax.viz.boxes import draw_detections
    from spp_jax.viz.curves import precision_recall, training_curves
    from spp_jax.viz.feature_maps import filter_figure
    from spp_jax.viz.pooling import bins_figure, projection_figure
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "viz.boxes": ["draw_detections"],
            "viz.curves": ["precision_recall", "training_curves"],
            "viz.feature_maps": ["filter_figure"],
            "viz.pooling": ["bins_figure", "projection_figure"],
        },
    )

__all__ = [
    "bins_figure",
    "draw_detections",
    "filter_figure",
    "precision_recall",
    "projection_figure",
    "training_curves",
]
