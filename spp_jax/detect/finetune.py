"""Fine-tuning the fc layers on pooled windows (section 4.1)."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from spp_jax.data.streaming.cache import ArrayCache
from spp_jax.detect.config import FineTuneConfig
from spp_jax.detect.layers import Linear, as_arrays, hidden_layers
from spp_jax.detect.training_set import TrainingImage, TrainingSet
from spp_jax.errors import InputError
from spp_jax.models.head import FullyConnected
from spp_jax.models.weights import weights_digest, weights_of, with_weights
from spp_jax.progress import progress_bar
from spp_jax.shapes import Array, Float, Host, Int

BACKGROUND, UNUSED = 0, -1
SECONDS_BETWEEN_CHECKPOINTS = 120
# Batches are drawn from a buffer of this many images' windows, refilled every round.
_IMAGES_PER_ROUND, _STEPS_PER_ROUND = 32, 128
_OPTIMISER = optax.chain(optax.add_decayed_weights(5e-4), optax.trace(0.9))


def window_labels(image: TrainingImage, config: FineTuneConfig) -> Int[Host, "N"]:
    """The class plus one, `BACKGROUND`, or `UNUSED`."""
    overlap, nearest = image.nearest(True)
    labels = np.append(np.where(image.objects.difficult, UNUSED, image.objects.labels + 1), UNUSED)
    is_negative = (overlap >= config.least_negative_iou) & (not image.positives_only)
    otherwise = np.where(is_negative, BACKGROUND, UNUSED)
    return np.where(overlap >= config.positive_iou, labels[nearest], otherwise)


def draw_batch(
    labels: Int[Host, "N"], config: FineTuneConfig, random: np.random.Generator
) -> Int[Host, "batch"]:
    """Indices with the set share of positives, or all of one kind if the other is missing."""
    positives, negatives = np.flatnonzero(labels > 0), np.flatnonzero(labels == BACKGROUND)
    count = round(config.positive_fraction * config.batch_size)
    count = config.batch_size if not len(negatives) else count if len(positives) else 0
    draws = ((positives, count), (negatives, config.batch_size - count))
    return np.concatenate([random.choice(kind, n, replace=len(kind) < n) for kind, n in draws])


def learning_rate_at(step: int, config: FineTuneConfig) -> float:
    return config.learning_rate * (1 if 6 * step < 5 * config.steps else 0.1)


def _fill_buffer(
    data: TrainingSet, config: FineTuneConfig, random: np.random.Generator
) -> tuple[Float[Host, "N D"], Int[Host, "N"]]:
    usable = [image for image in data.images if not image.objects.difficult.all()]
    selections, labels = [], []
    for index in random.permutation(len(usable))[:_IMAGES_PER_ROUND]:
        of_image = window_labels(usable[index], config)
        chosen = np.unique(draw_batch(of_image, config, random))
        selections.append((usable[index], chosen))
        labels.append(of_image[chosen])
    return np.concatenate(list(data.stream(selections))), np.concatenate(labels)


@partial(jax.jit, donate_argnums=0)
def _step(state: Any, rows: Array, labels: Array, rate: Array, key: Array) -> tuple[Any, Array]:
    def mean_loss(head: FullyConnected) -> Array:
        logits = head(rows, jax.random.split(key, len(rows)))["logits"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    head, momentum = state
    loss, gradients = jax.value_and_grad(mean_loss)(head)
    updates, momentum = _OPTIMISER.update(gradients, momentum, head)
    return (jax.tree.map(lambda p, u: p - rate * u, head, updates), momentum), loss


def _initial_head(
    data: TrainingSet, start: tuple[Linear, ...], config: FineTuneConfig, seed: int
) -> FullyConnected:
    widths = (data.extractor.width, *([len(layer.bias) for layer in start] or config.new_widths))
    head = FullyConnected(widths, len(data.classes) + 1, init="he", rngs=nnx.Rngs(seed))
    for layer, given in zip(head.hidden, start, strict=False):
        layer.kernel[...], layer.bias[...] = jnp.array(given.kernel), jnp.array(given.bias)
    return head


def fine_tune(
    data: TrainingSet,
    start: tuple[Linear, ...] = (),
    config: FineTuneConfig = FineTuneConfig(),
    seed: int = 0,
) -> tuple[Linear, ...]:
    """Train the layers `start`, or new ones, under a new (K+1)-way fc8 that is then dropped.

    Progress is kept in the cache, and a second call continues from there.
    """
    store = ArrayCache.of("stages", data.digest, weights_digest(as_arrays(start)), config, seed)
    head, gain = _initial_head(data, start, config, seed), 1.0
    if not start:  # New layers learn faster, and expect inputs of about unit size.
        config = replace(config, learning_rate=config.new_learning_rate)
        sample, _ = _fill_buffer(data, config, np.random.default_rng(seed))
        gain = 0.5 / max(float(np.sqrt(np.mean(sample**2))), 1e-12)
    state, done = (head, _OPTIMISER.init(head)), 0
    if saved := store.get("fine-tuning"):
        state, done = with_weights(state, saved), int(saved["done"])
    saved_at = time.monotonic()
    with progress_bar("fine-tuning", config.steps, "batches", done) as advance:
        while done < config.steps:
            random = np.random.default_rng([seed, done])
            rows, labels = _fill_buffer(data, config, random)
            for _ in range(min(_STEPS_PER_ROUND, config.steps - done)):
                batch, key = draw_batch(labels, config, random), np.array([seed, done], np.uint32)
                rate = np.float32(learning_rate_at(done, config))
                state, loss = _step(state, rows[batch] * gain, labels[batch], rate, key)
                done += 1
                advance(1)
            if not np.isfinite(loss):
                raise InputError(f"fine-tuning diverged by step {done}; lower its learning rate")
            if done == config.steps or time.monotonic() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                store.put("fine-tuning", weights_of(state) | {"done": np.array(done)})
                saved_at = time.monotonic()
    first, *rest = hidden_layers(state[0])
    return first._replace(kernel=first.kernel * gain), *rest
