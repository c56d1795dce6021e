"""From pixels to final boxes, in pure JAX and with outputs of fixed length."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from spp_jax.detect.layers import Linear
from spp_jax.detect.learned.calibration import Calibration
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.context import with_context
from spp_jax.detect.learned.edges import Pixels, refined
from spp_jax.detect.learned.head import (
    Cells,
    Level,
    Weights,
    levels_for,
    predict_cells,
    propose,
    rate_boxes,
)
from spp_jax.detect.learned.mirroring import agreed_logits, mirrored
from spp_jax.detect.learned.regions import box_margins
from spp_jax.ops.boxes import box_area, box_iou
from spp_jax.ops.suppression import nms_per_class
from spp_jax.shapes import AnyArray, Array, Bool, Float, Int, Shaped

if TYPE_CHECKING:
    from spp_jax.models.network import Network

Result = TypeVar("Result")

# Pairs of a window and a class that enter NMS, and that leave it, for each window.
_PAIRS_IN, _PAIRS_OUT = 4, 2
_FUSED_IOU = 0.7


class Parts(NamedTuple):
    """What is learnt on top of the backbone."""

    head: Weights
    svms: Linear
    calibration: Calibration


class Found(NamedTuple):
    """Each input's detections, best first. `valid` is False in unused places."""

    boxes: Float[AnyArray, "*batch N 4"]
    scores: Float[AnyArray, "*batch N"]
    labels: Int[AnyArray, "*batch N"]
    valid: Bool[AnyArray, "*batch N"]
    # What a score is made from: the proposer's logit, the SVM's margin, and the edges' sharpness.
    # A detector with `context` has two more.
    evidence: Float[AnyArray, "*batch N E"]


def levels_of(network: Network, config: LearnedConfig) -> tuple[Level, ...]:
    return levels_for(network.backbone.narrow_specs(), config.widths, config.depths)


def for_each_input(function: Callable[..., Result], *batches: object) -> Result:
    """`vmap`, but a lone input keeps the plain loops, which a CPU runs faster."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batches)))


def fused(
    kept: Float[Array, "N 4"], windows: Float[Array, "R 4"], logits: Float[Array, "N R"]
) -> Float[Array, "N 4"]:
    """Each kept window as the mean of those like it, by their probabilities of being its class."""
    chances = 1 / (1 + jnp.exp(-jnp.clip(logits, -30, 30)))
    votes = (box_iou(kept, windows) >= _FUSED_IOU) * chances
    return jnp.matmul(votes, windows, precision="highest") / (votes.sum(1, keepdims=True) + 1e-30)


def _final(
    boxes: Float[Array, "R 4"], evidence: Float[Array, "R K 3"], parts: Parts, config: LearnedConfig
) -> Found:
    count, classes, _ = evidence.shape
    evidence = with_context(boxes, evidence) if config.context else evidence
    scores = jnp.where(box_area(boxes)[:, None] > 0, parts.calibration.score(evidence), -jnp.inf)
    best, pairs = jax.lax.top_k(scores.ravel(), count * min(_PAIRS_IN, classes))
    kept, valid = nms_per_class(
        boxes[pairs // classes],
        best,
        pairs % classes,
        config.nms_iou,
        max_output=count * min(_PAIRS_OUT, classes),
    )
    windows, labels = jnp.divmod(pairs[kept], classes)
    final = boxes[windows]
    if config.fused_boxes:
        final = fused(final, boxes, scores.T[labels] + parts.calibration.cut)
    final, best = jnp.where(valid[:, None], final, 0), jnp.where(valid, best[kept], -jnp.inf)
    return Found(final, best, labels, valid, evidence[windows, labels])


class _View(NamedTuple):
    """What the networks make of an input, or of its mirror image."""

    cells: Cells
    fine: Float[Array, "*batch H W D"]
    wide: Mapping[str, Array]
    pixels: Pixels


def _look(network: Network, config: LearnedConfig, head: Weights, images: AnyArray) -> list[_View]:
    """The images as they are, then any mirror images. One pass takes both."""
    count = len(images)
    if config.shows_mirror:
        images = jnp.concatenate([images, jnp.flip(images, axis=2)])
    narrow = network.backbone.narrow_maps(network.normalised(images))
    outputs = predict_cells(head, levels_of(network, config), narrow, images.shape[1:3])
    both = _View(
        *outputs, network.backbone.widened(narrow), images if config.pixel_samples else None
    )
    if not config.shows_mirror:
        return [both]
    return [jax.tree.map(itemgetter(half), both) for half in (slice(count), slice(count, None))]


def _mean(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else (arrays[0] + arrays[1]) / 2


def find_objects(
    network: Network,
    config: LearnedConfig,
    parts: Parts,
    images: Shaped[AnyArray, "B H W 3"],
    given: Float[AnyArray, "B M 4"] | None = None,
) -> Found:
    """`given` boxes, padded with empty ones, take the place of the proposer's."""
    size: Sequence[int] = images.shape[1:3]
    finest = levels_of(network, config)[0]

    def turned(boxes: Array, view: int) -> Array:
        """From the input to a view, or back."""
        return mirrored(boxes, size[1]) if view else boxes

    def windows(views: Sequence[_View], given: Array | None) -> Cells:
        each = [Cells(v.cells.logits, turned(v.cells.boxes, i)) for i, v in enumerate(views)]
        cells = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *each)
        if given is not None:
            return propose(rate_boxes(cells, given), size, config.windows_kept)
        logits, boxes = propose(cells, size, config.windows_kept)
        return Cells(agreed_logits(each, boxes, size) if len(views) > 1 else logits, boxes)

    def in_one(views: Sequence[_View], given: Array | None) -> Found:
        logits, boxes = windows(views, given)
        sharpness = jnp.zeros(len(boxes))
        for _ in range(config.refinements):
            moves = [
                refined(parts.head, finest, view.fine, turned(boxes, i), size, view.pixels)
                for i, view in enumerate(views)
            ]
            boxes = _mean([turned(moved, i) for i, (moved, _) in enumerate(moves)])
            sharpness = _mean([sharp for _, sharp in moves])
        margins = [
            box_margins(network, config.windows, parts.svms, view.wide, turned(boxes, i))
            for i, view in enumerate(views)
        ]
        evidence = jnp.broadcast_arrays(logits, _mean(margins), sharpness[:, None])
        return _final(boxes, jnp.stack(evidence, axis=2), parts, config)

    return for_each_input(in_one, _look(network, config, parts.head, images), given)
