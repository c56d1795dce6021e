"""Fine-tuning the fc layers on pooled windows (section 4.1)."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from spp_jax.cache.arrays import ArrayCache
from spp_jax.detect.config import FineTuneConfig
from spp_jax.detect.layers import Linear, as_arrays, hidden_layers
from spp_jax.detect.paper.svm import Scaling
from spp_jax.detect.paper.training_set import TrainingImage, TrainingSet, random_windows
from spp_jax.errors import InputError
from spp_jax.models.head import FullyConnected
from spp_jax.models.weights import weights_digest, weights_of, with_weights
from spp_jax.progress import progress_bar
from spp_jax.shapes import Array, Float, Host, Int

BACKGROUND, UNUSED = 0, -1
TUNING = "fine-tuning"
SECONDS_BETWEEN_CHECKPOINTS = 120
# Batches are drawn from a buffer of windows that is refilled every round. It takes some from each
# of many images: a round on a few images would pull the layers towards those, and miss classes.
_IMAGES_PER_ROUND, _STEPS_PER_ROUND, _DRAWS_PER_WINDOW = 1024, 512, 2
# The buffer holds at most this many values, of two bytes each.
_MOST_VALUES = 2**29
_MOST_POSITIVES_ONLY_PER_ROUND = 8192
_FEWEST_WINDOWS, _SAMPLED_IMAGES = 8, 64
_NEW_DROPOUT, _NEW_INPUT_RMS = 0.5, 0.5
State: TypeAlias = tuple[FullyConnected, optax.OptState]
_OPTIMISER = optax.chain(optax.add_decayed_weights(5e-4), optax.trace(0.9))


def window_labels(image: TrainingImage, config: FineTuneConfig) -> Int[Host, "N"]:
    """The class plus one, `BACKGROUND`, or `UNUSED`."""
    overlap, nearest = image.nearest(True)
    labels = np.append(np.where(image.objects.difficult, UNUSED, image.objects.labels + 1), UNUSED)
    is_negative = (overlap >= config.least_negative_iou) & (not image.positives_only)
    otherwise = np.where(is_negative, BACKGROUND, UNUSED)
    return np.where(overlap >= config.positive_iou, labels[nearest], otherwise)


def _draw(
    labels: Int[Host, "N"], count: int, config: FineTuneConfig, random: np.random.Generator
) -> Int[Host, "M"]:
    """`count` indices with the set share of positives, less the share of a kind that is missing."""
    positives = round(config.positive_fraction * count)
    kinds = np.flatnonzero(labels > 0), np.flatnonzero(labels == BACKGROUND)
    draws = zip(kinds, (positives, count - positives), strict=True)
    return np.concatenate([random.choice(k, n, len(k) < n) if len(k) else k for k, n in draws])


def draw_batch(
    labels: Int[Host, "N"], config: FineTuneConfig, random: np.random.Generator
) -> Int[Host, "batch"]:
    return _draw(labels, config.batch_size, config, random)


def learning_rate_at(step: int, config: FineTuneConfig) -> float:
    return config.learning_rate * (1 if 6 * step < 5 * config.steps else 0.1)


@dataclass(frozen=True)
class _Sampler:
    """Every round takes images with background, however many more give only positives."""

    data: TrainingSet
    config: FineTuneConfig
    with_background: Sequence[TrainingImage]
    without: Sequence[TrainingImage]

    @classmethod
    def of(cls, data: TrainingSet, config: FineTuneConfig) -> _Sampler:
        groups: dict[bool, list[TrainingImage]] = {True: [], False: []}
        for image in data.images:
            if not image.objects.difficult.all():
                facings = [image, replace(image, mirrored=True)] if config.mirror else [image]
                groups[BACKGROUND in window_labels(image, config)] += facings
        if not groups[True]:
            raise InputError(
                "fine-tuning needs background windows, and no proposal overlaps an object by an "
                f"IoU from {config.least_negative_iou} to {config.positive_iou}"
            )
        return cls(data, config, groups[True], groups[False])

    def _images(self, random: np.random.Generator) -> list[TrainingImage]:
        """The same share of both groups, so that each image is seen about as often."""
        count = min(_IMAGES_PER_ROUND, len(self.with_background))
        others = -(-len(self.without) * count // len(self.with_background))
        others = min(others, _MOST_POSITIVES_ONLY_PER_ROUND)
        return [
            group[index]
            for group, wanted in ((self.with_background, count), (self.without, others))
            for index in random.choice(len(group), wanted, replace=False)
        ]

    @property
    def steps_per_round(self) -> int:
        draws = _DRAWS_PER_WINDOW * _MOST_VALUES // self.data.extractor.width
        return int(np.clip(draws // self.config.batch_size, 1, _STEPS_PER_ROUND))

    def scaling(self, random: np.random.Generator) -> Scaling:
        """Gives new layers inputs of about unit size."""
        chosen = random_windows(self._images(random)[:_SAMPLED_IMAGES], random)
        sample = np.concatenate(list(self.data.rows(chosen)))
        mean = sample.mean(axis=0) * self.config.new_centred
        return Scaling(mean, _NEW_INPUT_RMS / max(np.sqrt(np.mean((sample - mean) ** 2)), 1e-12))

    def buffer(
        self, scaling: Scaling, random: np.random.Generator
    ) -> tuple[Float[Host, "N D"], Int[Host, "N"]]:
        windows = self.steps_per_round * self.config.batch_size // _DRAWS_PER_WINDOW
        each = max(windows // min(_IMAGES_PER_ROUND, len(self.with_background)), _FEWEST_WINDOWS)
        selections, labels = [], []
        for image in self._images(random):
            of_image = window_labels(image, self.config)
            chosen = np.unique(_draw(of_image, each, self.config, random))
            selections.append((image, chosen))
            labels.append(of_image[chosen])
        rows = self.data.stream(selections, lambda features: scaling(features.take()))
        return np.concatenate(list(rows)), np.concatenate(labels)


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
    sampler, head = _Sampler.of(data, config), _initial_head(data, start, config, seed)
    scaling = Scaling(np.zeros(data.extractor.width, np.float32), 1.0)
    if not start:
        config = replace(config, learning_rate=config.new_learning_rate)
        scaling = sampler.scaling(np.random.default_rng(seed))
    state, done = (head, _OPTIMISER.init(head)), 0
    if saved := store.get("fine-tuning"):
        state, done = with_weights(state, saved), int(saved["done"])
    saved_at = time.monotonic()
    with progress_bar(TUNING, config.steps, "batches", done) as advance:
        while done < config.steps:
            random = np.random.default_rng([seed, done])
            rows, labels = sampler.buffer(scaling, random)
            for _ in range(min(sampler.steps_per_round, config.steps - done)):
                batch, key = draw_batch(labels, config, random), np.array([seed, done], np.uint32)
                rate = np.float32(learning_rate_at(done, config))
                state, loss = _step(state, rows[batch], labels[batch], rate, key)
                done += 1
                advance(1)
            del rows  # Or two buffers would be held at once.
            if not np.isfinite(loss):
                raise InputError(f"fine-tuning diverged by step {done}; lower its learning rate")
            if done == config.steps or time.monotonic() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                store.put("fine-tuning", weights_of(state) | {"done": np.array(done)})
                saved_at = time.monotonic()
    first, *rest = hidden_layers(state[0])
    return scaling.fold_into(first), *rest
