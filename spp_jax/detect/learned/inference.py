"""From pixels to final boxes, in pure JAX and with outputs of fixed length."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from spp_jax.detect.layers import Linear
from spp_jax.detect.learned.calibration import Calibration
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.edges import refined
from spp_jax.detect.learned.head import (
    Cells,
    Level,
    Weights,
    levels_for,
    predict_cells,
    propose,
    rate_boxes,
)
from spp_jax.detect.learned.regions import box_margins
from spp_jax.ops.boxes import box_area
from spp_jax.ops.suppression import nms_per_class
from spp_jax.shapes import AnyArray, Array, Bool, Float, Int, Shaped

if TYPE_CHECKING:
    from spp_jax.models.network import Network

Result = TypeVar("Result")

# Pairs of a window and a class that enter NMS, and that leave it, for each window.
_PAIRS_IN, _PAIRS_OUT = 4, 2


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
    evidence: Float[AnyArray, "*batch N 3"]


def levels_of(network: Network, config: LearnedConfig) -> tuple[Level, ...]:
    return levels_for(network.backbone.narrow_specs(), config.widths, config.depths)


def for_each_input(function: Callable[..., Result], *batches: object) -> Result:
    """`vmap`, but a lone input keeps the plain loops, which a CPU runs faster."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batches)))


def _final(
    boxes: Float[Array, "R 4"], evidence: Float[Array, "R K 3"], parts: Parts, config: LearnedConfig
) -> Found:
    count, classes, _ = evidence.shape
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
    final, best = (
        jnp.where(valid[:, None], boxes[windows], 0),
        jnp.where(valid, best[kept], -jnp.inf),
    )
    return Found(final, best, labels, valid, evidence[windows, labels])


def find_objects(
    network: Network,
    config: LearnedConfig,
    parts: Parts,
    images: Shaped[AnyArray, "B H W 3"],
    given: Float[AnyArray, "B M 4"] | None = None,
) -> Found:
    """`given` boxes, padded with empty ones, take the place of the proposer's."""
    size: Sequence[int] = images.shape[1:3]
    levels, narrow = (
        levels_of(network, config),
        network.backbone.narrow_maps(network.normalised(images)),
    )

    def in_one(cells: Cells, fine: Array, wide: Mapping[str, Array], given: Array | None) -> Found:
        cells = cells if given is None else rate_boxes(cells, given)
        logits, boxes = propose(cells, size, config.windows_kept)
        sharpness = jnp.zeros(len(boxes))
        for _ in range(config.refinements):
            boxes, sharpness = refined(parts.head, levels[0], fine, boxes, size)
        margins = box_margins(network, config.windows, parts.svms, wide, boxes)
        evidence = jnp.stack(jnp.broadcast_arrays(logits, margins, sharpness[:, None]), axis=2)
        return _final(boxes, evidence, parts, config)

    cells, fine = predict_cells(parts.head, levels, narrow, size)
    return for_each_input(in_one, cells, fine, network.backbone.widened(narrow), given)
