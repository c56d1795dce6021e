"""What each of the two stages learns, and how."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from spp_jax.detect.layers import Linear
from spp_jax.detect.learned.assignment import Targets, proposer_loss
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.descent import Tree
from spp_jax.detect.learned.edges import Pixels, edge_loss, jittered_objects
from spp_jax.detect.learned.head import Cells, Weights, predict_cells, propose, same_size
from spp_jax.detect.learned.inference import for_each_input, levels_of
from spp_jax.detect.learned.mosaics import mosaic_side
from spp_jax.detect.learned.regions import hinge_loss, pool_boxes
from spp_jax.detect.learned.store import Batch, narrow_maps
from spp_jax.models.network import Network
from spp_jax.ops.cpu import bfloat16
from spp_jax.shapes import AnyArray, Array, Float

_WARM_UP, _LAST_RATE = 0.04, 0.03
_WEIGHT_DECAY = 0.1
# Adam's rates over Muon's. The class layers start far from where they end.
_CLASS_GAIN, _OTHER_GAIN = 3.0, 0.5
# Of each array's own size: with batch norms folded in, the sizes differ a hundredfold.
_BACKBONE_RATE, _BACKBONE_WARM_UP = 2.5e-3, 0.15
_SVM_RATE = 8e-3
_EDGE_WEIGHT = 3.0
# From each mosaic.
_JITTERED_WINDOWS, _PROPOSED_WINDOWS = 16, 48


class FirstStage(NamedTuple):
    """The proposer's and the refiner's weights, and arrays that replace the network's."""

    head: Weights
    network: list[AnyArray | None]


class SecondStage(NamedTuple):
    """The SVMs are `start`, and a `change` that sees the features less their running mean."""

    start: Linear
    change: Linear
    mean: Float[AnyArray, "D"]

    @classmethod
    def of(cls, start: Linear) -> SecondStage:
        change = jax.tree.map(np.zeros_like, start)
        return cls(start, change, np.zeros(len(start.kernel), np.float32))

    def folded(self) -> Linear:
        kernel, bias, _ = jax.tree.map(jnp.add, self.start, self.change)
        return Linear(kernel, bias - jnp.matmul(self.mean, self.change.kernel, precision="highest"))


def parameters(network: Network) -> list[AnyArray | None]:
    """Its arrays, with None for those that are not to be trained, such as a mean image."""
    variables = jax.tree.leaves(network, is_leaf=lambda node: isinstance(node, nnx.Variable))
    return [each[...] if isinstance(each, nnx.Param) else None for each in variables]


def with_arrays(network: Network, arrays: Sequence[AnyArray | None]) -> Network:
    own, structure = jax.tree.flatten(network)
    pairs = zip_longest(own, arrays)
    return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])


def first_stage_loss(
    network: Network, config: LearnedConfig, trained: FirstStage, _: None, batch: Batch
) -> tuple[Float[Array, "3"], Float[Array, ""]]:
    """For the classes, the cells' boxes and the edges."""
    maps = narrow_maps(with_arrays(network, trained.network), batch.inputs)
    return head_loss(network, config, trained.head, maps, batch)


def head_loss(
    network: Network, config: LearnedConfig, head: Weights, maps: Mapping[str, Array], batch: Batch
) -> tuple[Float[Array, "3"], Float[Array, ""]]:
    """`first_stage_loss`, from the batch's narrow maps."""
    levels, size = levels_of(network, config), 2 * (mosaic_side(config.framing),)

    def of_one(
        cells: Cells, fine: Array, targets: Targets, key: Array, pixels: Pixels
    ) -> tuple[Array, Array]:
        terms, weight = proposer_loss(cells, targets, levels, size)
        pairs = jittered_objects(targets, config.edge_windows, size, key)
        edges = _EDGE_WEIGHT * weight * edge_loss(head, levels[0], fine, *pairs, pixels)
        return jnp.append(terms, edges), weight

    convolve = bfloat16.convolve_3x3 if config.bfloat16 and bfloat16.is_faster() else same_size
    outputs = predict_cells(head, levels, maps, size, convolve)
    pixels = batch.inputs["pixels"] if config.pixel_samples else None
    terms, weights = for_each_input(of_one, *outputs, batch.targets, batch.keys, pixels)
    return terms.sum(axis=0), weights.sum()


def second_stage_loss(
    network: Network, config: LearnedConfig, trained: SecondStage, fixed: FirstStage, batch: Batch
) -> tuple[Float[Array, "2"], Float[Array, ""]]:
    """The hinge, and the features' squared distance from the mean, whose descent averages them."""
    network, size = with_arrays(network, fixed.network), 2 * (mosaic_side(config.framing),)

    def of_one(cells: Cells, wide: Mapping[str, Array], targets: Targets, key: Array) -> Array:
        # On images that it has seen, the proposer alone would make too few loose boxes.
        jittered, _ = jittered_objects(targets, _JITTERED_WINDOWS, size, key)
        boxes = jnp.concatenate([propose(cells, size, _PROPOSED_WINDOWS).boxes, jittered])
        features = pool_boxes(network, config.windows, wide, boxes)
        centred, start = features - trained.mean[None], jax.lax.stop_gradient(trained.start)
        margins = start(features) + trained.change(jax.lax.stop_gradient(centred))
        return jnp.stack([hinge_loss(margins, boxes, targets, config.svm), (centred**2).sum() / 2])

    maps = narrow_maps(network, batch.inputs)
    cells, _ = predict_cells(fixed.head, levels_of(network, config), maps, size)
    terms = for_each_input(of_one, cells, network.backbone.widened(maps), batch.targets, batch.keys)
    return terms.sum(axis=0), jnp.float32(len(terms) * (_PROPOSED_WINDOWS + _JITTERED_WINDOWS))


def _schedule(rate: float, steps: int, warm_up: float = _WARM_UP) -> optax.Schedule:
    def at(step: AnyArray | float) -> Array:
        done = (step + 1) / steps
        return rate * jnp.minimum(done / warm_up, 1 - (1 - _LAST_RATE) * done)

    return at


def _adam(rate: float, steps: int, warm_up: float = _WARM_UP) -> optax.GradientTransformation:
    return optax.adam(_schedule(rate, steps, warm_up), b2=0.99)


def _kind(name: str) -> str:
    if name.endswith((".mean", ".gain")):
        return "fixed"
    if ".classes." in name:
        return "classes"
    return "inner" if name.endswith(".kernel") and ".sides." not in name else "other"


def first_stage_optimiser(
    config: LearnedConfig, steps: int, share: float = 1.0, class_share: float = 1.0
) -> optax.GradientTransformation:
    """The shares are of the config's learning rate: for the head, and for its class layers."""

    def kinds(trained: FirstStage) -> Tree:
        head: Tree = {name: _kind(name) for name in trained.head}
        return FirstStage(head, jax.tree.map(lambda _: "backbone", trained.network))

    rate, class_rate = share * config.learning_rate, class_share * config.learning_rate
    matrices = partial(jax.tree.map, lambda _: optax.contrib.MuonDimensionNumbers())
    inner = optax.chain(
        optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=matrices),
        # Orthogonal updates, at the size that Adam's would have.
        optax.stateless_with_tree_map(lambda update, _: 0.2 * max(update.shape) ** 0.5 * update),
        optax.add_decayed_weights(_WEIGHT_DECAY),
        optax.scale_by_learning_rate(_schedule(rate, steps)),
    )
    backbone = _adam(_BACKBONE_RATE, steps, _BACKBONE_WARM_UP), optax.scale_by_param_block_rms()
    optimisers = {
        "fixed": optax.set_to_zero(),
        "inner": inner,
        "classes": optax.flatten(_adam(_CLASS_GAIN * class_rate, steps)),
        "other": optax.flatten(_adam(_OTHER_GAIN * rate, steps)),
        "backbone": optax.chain(*backbone),
    }
    return optax.partition(optimisers, kinds)


def second_stage_optimiser(steps: int) -> optax.GradientTransformation:
    optimisers = {
        "start": optax.set_to_zero(),
        "change": _adam(_SVM_RATE, steps),
        "mean": optax.sgd(lambda step: 1 / (step + 1)),
    }
    kinds: Tree = SecondStage._fields
    return optax.partition(optimisers, SecondStage(*kinds))
