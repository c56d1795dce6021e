"""The second stage: windows are pyramid-pooled, and scored by a linear SVM for each class."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from spp_jax.detect.config import SvmConfig, WindowConfig
from spp_jax.detect.layers import Linear
from spp_jax.detect.windows import join_maps
from spp_jax.ops.bins import num_bins
from spp_jax.ops.boxes import box_area, box_iou
from spp_jax.ops.geometry import project_boxes
from spp_jax.ops.regions import pool_regions
from spp_jax.shapes import Array, Float

if TYPE_CHECKING:
    from spp_jax.detect.learned.assignment import Targets
    from spp_jax.models.network import Network


def feature_count(network: Network, config: WindowConfig) -> int:
    return sum(num_bins(p.levels) * network.map_spec(p.layer).channels for p in config.pooling)


def _pool_each_map(
    network: Network,
    config: WindowConfig,
    maps: Mapping[str, Float[Array, "h w C"]],
    boxes: Float[Array, "R 4"],
) -> list[Float[Array, "R _"]]:
    parts = []
    for pooling in config.pooling:
        cells, geometry = maps[pooling.layer], network.map_spec(pooling.layer).geometry
        windows = project_boxes(boxes, geometry, cells.shape[:2])
        parts.append(pool_regions(cells, windows, pooling.levels))
    return parts


def pool_boxes(
    network: Network,
    config: WindowConfig,
    maps: Mapping[str, Float[Array, "h w C"]],
    boxes: Float[Array, "R 4"],
) -> Float[Array, "R D"]:
    return join_maps(_pool_each_map(network, config, maps, boxes), config)


def box_margins(
    network: Network,
    config: WindowConfig,
    svms: Linear,
    maps: Mapping[str, Float[Array, "h w C"]],
    boxes: Float[Array, "R 4"],
) -> Float[Array, "R K"]:
    """`svms(pool_boxes(...))`, which scales the few margins and not the many features."""
    margins, start = jnp.asarray(svms.bias)[None], 0
    for part in _pool_each_map(network, config, maps, boxes):
        own = part @ svms.kernel[start : start + part.shape[1]]
        if config.normalise:
            own *= jax.lax.rsqrt((part * part).sum(axis=1, keepdims=True) + 1e-12)
        margins, start = margins + own, start + part.shape[1]
    return margins


def hinge_loss(
    margins: Float[Array, "R K"], boxes: Float[Array, "R 4"], targets: Targets, config: SvmConfig
) -> Float[Array, ""]:
    """The summed squared hinge. A window between the two overlaps counts for neither side."""
    overlaps = box_iou(boxes, targets.boxes)
    of_class = jax.nn.one_hot(targets.labels, margins.shape[1])

    def any_of_class(pairs: Array) -> Array:
        return pairs.astype(jnp.float32) @ of_class > 0

    is_positive = any_of_class((overlaps >= config.positive_iou) & targets.counted[None])
    is_negative = ~any_of_class(overlaps > config.negative_iou) & (box_area(boxes) > 0)[:, None]
    shortfalls = is_positive * jax.nn.relu(1 - margins) + is_negative * jax.nn.relu(1 + margins)
    return (shortfalls**2).sum()
