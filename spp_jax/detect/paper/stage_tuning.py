"""Fine-tuning a backbone's last stage on windows, as section 4.1 does its pretrained fc layers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spp_jax.cache.arrays import ArrayCache
from spp_jax.detect.config import FineTuneConfig, WindowConfig
from spp_jax.detect.layers import Linear
from spp_jax.detect.paper.batches import Sampler
from spp_jax.detect.paper.finetune import descend
from spp_jax.detect.paper.last_stage import GridExtractor, as_cells, in_batches, staged
from spp_jax.detect.paper.svm import Scaling
from spp_jax.detect.paper.training_set import TrainingSet
from spp_jax.models.compiled import compiled
from spp_jax.models.folded import in_proportion
from spp_jax.models.network import Network
from spp_jax.shapes import Array, Float, Int

STAGE_TUNING = "fine-tuning the last stage"
_DROPOUT = 0.2
# The stage waits for the new layer to point the way.
_WARM_UP_STEPS = 50
_ADAM = optax.scale_by_adam(b2=0.99)


class Model(NamedTuple):
    network: Network
    # To the classes and the background, from the mean of the last map. It is then dropped.
    output: Linear


class State(NamedTuple):
    model: Model
    adam: optax.ScaleByAdamState


def _mean_of_last_map(network: Network, grid: int, rows: Float[Array, "B D"]) -> Array:
    *_, last = staged(network).last_stage(as_cells(rows, grid)).values()
    return last.mean(axis=(1, 2))


@partial(jax.jit, static_argnums=(0, 1))
def _step(
    grid: int,
    new_rate_ratio: float,
    scaling: tuple[Float[Array, "C"], float],
    state: State,
    rows: Float[Array, "B D"],
    labels: Int[Array, "B"],
    rate: Array,
    key: Array,
) -> tuple[State, Float[Array, ""]]:
    def mean_loss(model: Model) -> Array:
        x = (_mean_of_last_map(model.network, grid, rows) - scaling[0][None]) * scaling[1]
        x *= jax.random.bernoulli(key, 1 - _DROPOUT, x.shape) / (1 - _DROPOUT)
        return optax.softmax_cross_entropy_with_integer_labels(model.output(x), labels).mean()

    def moved(weights: Array, direction: Array) -> Array:
        return weights - stage_rate * in_proportion(direction, weights)

    loss, gradients = jax.value_and_grad(mean_loss)(state.model)
    directions, adam = _ADAM.update(gradients, state.adam)
    stage_rate = rate * jnp.minimum(state.adam.count / _WARM_UP_STEPS, 1)
    network = jax.tree.map(moved, state.model.network, directions.network)
    output = jax.tree.map(
        lambda weights, direction: weights - new_rate_ratio * rate * direction,
        state.model.output,
        directions.output,
    )
    return State(Model(network, output), adam), loss


def tune_last_stage(
    data: TrainingSet, windows: WindowConfig, config: FineTuneConfig, seed: int = 0
) -> Network:
    """The network of `data`, with its last stage trained to tell its windows' classes.

    Progress is kept in the cache, and a second call continues from there.
    """
    network, grid = data.extractor.network, windows.stage_grid
    data = replace(data, extractor=GridExtractor(network, windows))
    sampler, means = Sampler.of(data, config), compiled(_mean_of_last_map, network, grid)
    scaling = sampler.scaling(np.random.default_rng(seed), lambda x: in_batches(means, x.take()))
    kernel = np.zeros((len(scaling.mean), len(data.classes) + 1), np.float32)
    model = Model(network, Linear(kernel, kernel[0]))
    ratio = config.new_learning_rate / config.learning_rate
    step = partial(_step, grid, ratio, (scaling.mean, float(scaling.gain)))
    unscaled = Scaling(np.zeros(data.extractor.width, np.float32), 1.0)
    store = ArrayCache.of("stages", data.digest, config, seed)
    state = State(model, jax.jit(_ADAM.init)(model))
    return descend(state, step, sampler, unscaled, config, store, seed, STAGE_TUNING).model.network
