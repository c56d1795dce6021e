"""Flax NNX backbones and heads, pretrained weights, saving and loading."""

from spp_jax.models.backbone import Backbone, MapSpec
from spp_jax.models.head import HeadConfig, SpatialPyramidPool
from spp_jax.models.network import Network, paper_network
from spp_jax.models.preprocessing import Preprocessing
from spp_jax.ops.layers import mask_padding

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
