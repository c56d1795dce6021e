"""Fine-tuning the fc layers on pooled windows (section 4.1)."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from spp_jax.cache.arrays import ArrayCache
from spp_jax.detect.config import FineTuneConfig
from spp_jax.detect.layers import Linear, as_arrays, hidden_layers
from spp_jax.detect.paper.batches import Sampler, draw_batch
from spp_jax.detect.paper.svm import Scaling
from spp_jax.detect.paper.training_set import TrainingSet
from spp_jax.errors import InputError
from spp_jax.models.head import FullyConnected
from spp_jax.models.weights import weights_digest, weights_of, with_weights
from spp_jax.progress import progress_bar
from spp_jax.shapes import Array, Float, Int

TUNING = "fine-tuning"
SECONDS_BETWEEN_CHECKPOINTS = 120
_NEW_DROPOUT = 0.5
Trained = TypeVar("Trained")
State: TypeAlias = tuple[FullyConnected, optax.OptState]
_OPTIMISER = optax.chain(optax.add_decayed_weights(5e-4), optax.trace(0.9))


def learning_rate_at(step: int, config: FineTuneConfig) -> float:
    return config.learning_rate * (1 if 6 * step < 5 * config.steps else 0.1)


def descend(
    state: Trained,
    step: Callable[..., tuple[Trained, Float[Array, ""]]],
    sampler: Sampler,
    scaling: Scaling,
    config: FineTuneConfig,
    store: ArrayCache,
    seed: int,
    title: str = TUNING,
) -> Trained:
    """Take `step(state, rows, labels, rate, key)` on each batch that `store` has not yet seen."""
    done = 0
    if saved := store.get("fine-tuning"):
        state, done = with_weights(state, saved), int(saved["done"])
    saved_at = time.monotonic()
    with progress_bar(title, config.steps, "batches", done) as advance:
        while done < config.steps:
            random = np.random.default_rng([seed, done])
            rows, labels = sampler.buffer(scaling, random)
            for _ in range(min(sampler.steps_per_round, config.steps - done)):
                batch, key = draw_batch(labels, config, random), np.array([seed, done], np.uint32)
                rate = np.float32(learning_rate_at(done, config))
                state, loss = step(state, rows[batch], labels[batch], rate, key)
                done += 1
                advance(1)
            del rows  # Or two buffers would be held at once.
            if not np.isfinite(loss):
                raise InputError(f"fine-tuning diverged by step {done}; lower its learning rate")
            if done == config.steps or time.monotonic() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                store.put("fine-tuning", weights_of(state) | {"done": np.array(done)})
                saved_at = time.monotonic()
    return state


@partial(jax.jit, donate_argnums=0)
def _step(
    state: State, rows: Float[Array, "B D"], labels: Int[Array, "B"], rate: Array, key: Array
) -> tuple[State, Float[Array, ""]]:
    def mean_loss(head: FullyConnected) -> Array:
        logits = head(rows.astype(jnp.float32), jax.random.split(key, len(rows)))["logits"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    head, momentum = state
    loss, gradients = jax.value_and_grad(mean_loss)(head)
    updates, momentum = _OPTIMISER.update(gradients, momentum, head)
    return (jax.tree.map(lambda p, u: p - rate * u, head, updates), momentum), loss


def _initial_head(
    data: TrainingSet, start: tuple[Linear, ...], config: FineTuneConfig, seed: int
) -> FullyConnected:
    widths = (data.extractor.width, *([len(layer.bias) for layer in start] or config.new_widths))
    # Layers that were trained without dropout would spend a short fine-tuning recovering from it.
    dropout = data.extractor.network.head_config.dropout if start else _NEW_DROPOUT
    outputs = len(data.classes) + 1
    head = FullyConnected(widths, outputs, dropout=dropout, init="he", rngs=nnx.Rngs(seed))
    for layer, given in zip(head.hidden, start, strict=False):
        layer.kernel[...], layer.bias[...] = jnp.array(given.kernel), jnp.array(given.bias)
    return head


def fine_tune(
    data: TrainingSet,
    start: tuple[Linear, ...] = (),
    config: FineTuneConfig = FineTuneConfig(),
    seed: int = 0,
) -> tuple[Linear, ...]:
    """Train fc layers under a new (K+1)-way fc8, which is then dropped.

    Progress is kept in the cache, and a second call continues from there.

    Args:
      data: From `prepare_training_set`.
      start: The network's own fc layers. With none, new ones of `config.new_widths` are made.
      config: The schedule, and the make-up of a batch.
      seed: Decides the new weights, the batches and dropout.

    Example::

        fc6, fc7 = fine_tune(data, config=FineTuneConfig(steps=2000))
    """
    store = ArrayCache.of("stages", data.digest, weights_digest(as_arrays(start)), config, seed)
    sampler, head = Sampler.of(data, config), _initial_head(data, start, config, seed)
    scaling = Scaling(np.zeros(data.extractor.width, np.float32), 1.0)
    if not start:
        config = replace(config, learning_rate=config.new_learning_rate)
        scaling = sampler.scaling(np.random.default_rng(seed))
    state = descend((head, _OPTIMISER.init(head)), _step, sampler, scaling, config, store, seed)
    first, *rest = hidden_layers(state[0])
    return scaling.fold_into(first), *rest
