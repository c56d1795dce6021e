"""A network's class probabilities for images of any size, averaged over views."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, get_args

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.classify.views import CROP_VIEWS, MOST_BOXES, Pass, Views, multi_scale_sides, passes
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, image_name, open_image
from spp_jax.data.streaming.buckets import pad_to, run_per_image
from spp_jax.data.streaming.shared_shapes import shared_shapes
from spp_jax.errors import InputError, require_choice
from spp_jax.models.compiled import compiled, has_fc_layers
from spp_jax.ops.boxes import box_area
from spp_jax.ops.geometry import project_boxes
from spp_jax.ops.regions import pool_regions
from spp_jax.shapes import Array, Bool, Float, Host, Int

if TYPE_CHECKING:
    from spp_jax.models.network import Network


def _pool_boxes(
    network: Network, maps: dict[str, Array], sizes: Int[Array, "B 2"], boxes: Float[Array, "B V 4"]
) -> Float[Array, "B V D"]:
    geometry, head = network.map_spec().geometry, network.head_config

    def in_one(features: Array, size: Array, boxes: Array) -> Array:
        windows = project_boxes(boxes, geometry, geometry.output_size(size))
        return pool_regions(features, windows, head.levels, reduction=head.reduction)

    pooled = jax.vmap(in_one)(maps[network.last_map], sizes, boxes)
    # Every view shares the whole image's class token.
    vectors = [maps[name][:, None] for name in network.backbone.vector_widths()]
    return jnp.concatenate([*(x.repeat(boxes.shape[1], axis=1) for x in vectors), pooled], axis=2)


def _classified(network: Network, pooled: Float[Array, "B V D"]) -> Float[Array, "B V K"]:
    assert network.head is not None
    logits = network.head(pooled.reshape(-1, pooled.shape[-1]))["logits"]
    return jax.nn.softmax(logits).reshape(*pooled.shape[:2], -1)


def _view_probabilities(
    network: Network, images: Array, sizes: Int[Array, "B 2"], boxes: Float[Array, "B V 4"] | None
) -> Float[Array, "B V K"]:
    if boxes is None:
        return network(images, sizes)["probabilities"][:, None]
    return _classified(network, _pool_boxes(network, network.maps(images, sizes), sizes, boxes))


def _any_view_probabilities(
    network: Network, images: Array, sizes: Int[Array, "B 2"], boxes: Float[Array, "B V 4"]
) -> tuple[Float[Array, "B 1+V K"], Bool[Array, "B 1+V"]]:
    """One program for every kind of pass: the whole, then each box, and which of them are views.

    Empty boxes are padding. If all are, the whole is the view.
    """
    maps, is_box = network.maps(images, sizes), box_area(boxes) > 0
    pooled = network.pool_last_map(maps, sizes)[:, None], _pool_boxes(network, maps, sizes, boxes)
    is_view = jnp.concatenate([~is_box.any(axis=1, keepdims=True), is_box], axis=1)
    return _classified(network, jnp.concatenate(pooled, axis=1)), is_view


def _with_all_boxes(each: Pass) -> Pass:
    boxes = np.zeros((0, 4), np.float32) if each.boxes is None else each.boxes
    return Pass(each.pixels, pad_to(boxes, (MOST_BOXES,)))


def _each_view(
    network: Network, images: Sequence[ImageSource], views: Views
) -> Iterator[list[Float[Host, "V K"]] | UnreadableImageError]:
    def inputs(source: ImageSource) -> list[Pass]:
        found = passes(image_name(source), open_image(source), views, network.preprocessing)
        return list(map(_with_all_boxes, found)) if views == "multi-scale" else found

    has_fc = has_fc_layers(network)
    if views != "multi-scale":
        run = compiled(_view_probabilities, network)
        yield from run_per_image(run, inputs, images, has_fc=has_fc)
        return
    # Seven scales of every aspect ratio would otherwise each have a program.
    shape_for = shared_shapes(images, multi_scale_sides(network.preprocessing))
    run = compiled(_any_view_probabilities, network)
    for result in run_per_image(run, inputs, images, shape_for, has_fc=has_fc):
        if isinstance(result, UnreadableImageError):
            yield result
        else:
            yield [rows[is_view] for rows, is_view in result]


def network_probabilities(
    network: Network, images: Sequence[ImageSource], views: Views = "crop"
) -> Iterator[Float[Host, "K"] | UnreadableImageError]:
    """For each image in order, the mean of its views' softmax scores."""
    require_choice("views", views, get_args(Views))
    if not network.classes:
        raise InputError(
            "this network has no classes, only features; fit a classifier on it first: "
            "spp fit-classifier --data DATA --backbone NETWORK --out MODEL"
        )
    if network.head_config.fixed_size and views not in CROP_VIEWS:
        raise InputError(f"a network without SPP takes only the views {' and '.join(CROP_VIEWS)}")

    for result in _each_view(network, images, views):
        yield (
            result
            if isinstance(result, UnreadableImageError)
            else np.concatenate(result).mean(axis=0)
        )
