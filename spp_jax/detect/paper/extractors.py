"""The way from boxes to features that a `WindowConfig` asks for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from spp_jax.detect.config import WindowConfig
from spp_jax.detect.paper.last_stage import StageExtractor
from spp_jax.detect.paper.rcnn import WarpExtractor
from spp_jax.detect.paper.windows import MapExtractor

if TYPE_CHECKING:
    from spp_jax.models.network import Network


def extractor_for(network: Network, config: WindowConfig) -> MapExtractor:
    if config.warp:
        return WarpExtractor(network, config)
    return (StageExtractor if config.stage_grid else MapExtractor)(network, config)
