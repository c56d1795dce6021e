"""Flax NNX backbones and heads, pretrained weights, saving and loading."""

from typing import TYPE_CHECKING

from spp_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from spp_jax.models.backbones.base import Backbone
    from spp_jax.models.head import SpatialPyramidPool
    from spp_jax.models.network import Network, paper_network
    from spp_jax.models.specs import HeadConfig, MapSpec, Preprocessing
    from spp_jax.ops.layers import mask_padding
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "models.backbones.base": ["Backbone"],
            "models.head": ["SpatialPyramidPool"],
            "models.network": ["Network", "paper_network"],
            "models.specs": ["HeadConfig", "MapSpec", "Preprocessing"],
            "ops.layers": ["mask_padding"],
        },
    )

__all__ = [
    "Backbone",
    "HeadConfig",
    "MapSpec",
    "Network",
    "Preprocessing",
    "SpatialPyramidPool",
    "mask_padding",
    "paper_network",
]
