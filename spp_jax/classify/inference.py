"""A network's class probabilities for images of any size, averaged over views."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, get_args

import jax
import numpy as np

from spp_jax.classify.views import CROP_VIEWS, Views, passes
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, image_name, open_image
from spp_jax.data.streaming.buckets import run_per_image
from spp_jax.errors import InputError, require_choice
from spp_jax.models.compiled import compiled
from spp_jax.models.network import Network
from spp_jax.ops.geometry import project_boxes
from spp_jax.ops.regions import pool_regions
from spp_jax.shapes import Array, Float, Host, Int


def _view_probabilities(
    network: Network, images: Array, sizes: Int[Array, "B 2"], boxes: Float[Array, "B V 4"] | None
) -> Float[Array, "B V K"]:
    if boxes is None:
        return network(images, sizes)["probabilities"][:, None]
    geometry, head = network.map_spec().geometry, network.head_config

    def pool_views(features: Array, size: Array, boxes: Array) -> Array:
        windows = project_boxes(boxes, geometry, geometry.output_size(size))
        return pool_regions(features, windows, head.levels, reduction=head.reduction)

    pooled = jax.vmap(pool_views)(network.maps(images, sizes)[network.last_map], sizes, boxes)
    assert network.head is not None
    logits = network.head(pooled.reshape(-1, pooled.shape[-1]))["logits"]
    return jax.nn.softmax(logits).reshape(*boxes.shape[:2], -1)


def network_probabilities(
    network: Network, images: Sequence[ImageSource], views: Views = "crop"
) -> Iterator[Float[Host, "K"] | UnreadableImageError]:
    """For each image in order, the mean of its views' softmax scores."""
    require_choice("views", views, get_args(Views))
    if network.head is None:
        raise InputError("this network has no classes; fit a classifier on it first")
    if network.head_config.fixed_size and views not in CROP_VIEWS:
        raise InputError(f"a network without SPP takes only the views {' and '.join(CROP_VIEWS)}")

    def inputs(source: ImageSource) -> Any:
        return passes(image_name(source), open_image(source), views, network.preprocessing)

    run = compiled(_view_probabilities, network)
    for result in run_per_image(run, inputs, images):
        yield (
            result
            if isinstance(result, UnreadableImageError)
            else np.concatenate(result).mean(axis=0)
        )
