"""Training a backbone under a linear layer, in steps that resume where they were killed."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_derivatives import SymbolicZero

from spp_jax.cache.arrays import ArrayCache, require_room
from spp_jax.classify.transfer.choices import FineTuning
from spp_jax.classify.transfer.features import FeatureSpec, StoredFeatures, described
from spp_jax.classify.transfer.solving import Solution
from spp_jax.classify.transfer.targets import Targets
from spp_jax.data.images.augmentation import jittered_square
from spp_jax.data.images.decoding import open_image
from spp_jax.models.folded import in_proportion
from spp_jax.models.network import Network
from spp_jax.models.storage.saving import network_digest
from spp_jax.models.weights import weights_digest, weights_of, with_traced_weights, with_weights
from spp_jax.ops.cpu.compiler import tuned_jit
from spp_jax.parallel import heavy_job_count, parallel_map
from spp_jax.progress import log, progress_bar
from spp_jax.shapes import AnyArray, Array, Float, Host, Int, UInt8

Weights: TypeAlias = dict[str, Array]

SECONDS_BETWEEN_CHECKPOINTS = 30
# A step's change of a weight, as a share of its channel's size. Transformers are more fragile.
_CONVOLUTIONAL_RATE, _TRANSFORMER_RATE, _HEAD_RATE = 2e-3, 5e-4, 1e-2
_WARM_UP, _SMOOTHING = 0.1, 0.1
# On a CPU, each core takes so many images at a time. That bounds the memory too.
_CPU_IMAGES = 4
_CHECKPOINT = "checkpoint"


class Batch(NamedTuple):
    images: UInt8[AnyArray, "B S S 3"]
    signs: Int[AnyArray, "B K"]
    weights: Float[AnyArray, "B"]


class Trained(NamedTuple):
    backbone: Weights
    head: Weights


class State(NamedTuple):
    trained: Trained
    optimiser: optax.OptState
    # Of each step, and 0 for those to come.
    losses: Float[AnyArray, "steps"]
    step: AnyArray


def _features(network: Network, spec: FeatureSpec, weights: Weights, images: AnyArray) -> Array:
    network = with_traced_weights(network, weights)
    return described(network, spec, network.backbone.late_tuned(network.normalised(images)))


def reached_weights(network: Network, spec: FeatureSpec) -> list[str]:
    """The names of those that the backbone lets a gradient reach. Nothing is run to find them."""
    reached: list[str] = []

    def note(_: None, gradients: Weights) -> tuple[Weights]:
        reached.extend(k for k, each in gradients.items() if not isinstance(each, SymbolicZero))
        return (gradients,)

    watched = jax.custom_vjp(lambda weights: weights)
    watched.defvjp(lambda x: ({k: x[k].value for k in x}, None), note, symbolic_zeros=True)
    weights, images = weights_of(network), jnp.zeros((1, spec.scale, spec.scale, 3))
    own = {k: x for k, x in weights.items() if k.startswith("backbone.") and x.dtype.kind == "f"}
    gradient = jax.grad(lambda x: _features(network, spec, weights | watched(x), images).sum())
    jax.eval_shape(gradient, own)
    return reached


def _optimiser(rate: float, steps: int) -> optax.GradientTransformation:
    def adam(peak: float) -> optax.GradientTransformation:
        warm = int(_WARM_UP * steps)
        return optax.adam(optax.warmup_cosine_decay_schedule(peak / 50, peak, warm, steps), b2=0.99)

    optimisers = {
        "backbone": optax.chain(adam(rate), optax.stateless_with_tree_map(in_proportion)),
        "head": optax.chain(adam(_HEAD_RATE), optax.scale_by_param_block_rms()),
    }
    return optax.partition(optimisers, lambda trained: trained._make(trained._fields))


def _losses(logits: Array, signs: Array, is_multi_label: bool) -> Float[Array, "B"]:
    is_present = (signs > 0).astype(jnp.float32)
    if is_multi_label:
        return (optax.sigmoid_binary_cross_entropy(logits, is_present) * (signs != 0)).sum(axis=1)
    return optax.softmax_cross_entropy(logits, optax.smooth_labels(is_present, _SMOOTHING))


@dataclass(frozen=True)
class _Batches:
    """A batch is a function of the seed and the step, which is all that resuming needs."""

    store: StoredFeatures
    targets: Targets
    config: FineTuning

    def of_step(self, step: int) -> list[Callable[[], Batch]]:
        """A loader for each part of the step's batch."""
        size, count = self.config.batch_size, len(self.store)
        places = np.arange(step * size, (step + 1) * size)
        orders = {
            epoch: np.random.default_rng([self.config.seed, 0, epoch]).permutation(count)
            for epoch in np.unique(places // count)
        }
        pairs = [(place, int(orders[place // count][place % count])) for place in places.tolist()]
        part = _CPU_IMAGES if jax.default_backend() == "cpu" else size
        return [partial(self._load, pairs[i : i + part]) for i in range(0, size, part)]

    def _load(self, pairs: Sequence[tuple[int, int]]) -> Batch:
        spec, goal = self.store.spec, self.targets.goal
        # A label may be of something small at the edge, which a square would cut off.
        is_whole = goal.is_multi_label or spec.view == "warp"
        images = [
            jittered_square(
                open_image(self.store.images[index]),
                spec.scale,
                np.random.default_rng([self.config.seed, 1, place]),
                is_whole=is_whole,
                mirror=self.config.mirror,
                resample=self.store.network.preprocessing.resample,
            )
            for place, index in pairs
        ]
        rows = [index for _, index in pairs]
        return Batch(np.stack(images), self.targets.signs[rows], self._weights(rows))

    def _weights(self, rows: Sequence[int]) -> Float[Host, "B"]:
        """Half-way to equal classes: any further, and a rare class's few images are memorised."""
        goal, roots = self.targets.goal, np.sqrt(self.targets.counts)
        if goal.is_multi_label or not goal.is_balanced:
            return np.ones(len(rows), np.float32)
        weights = len(self.store) / roots.sum() / roots[self.targets.labels[rows]]
        return weights.astype(np.float32)


def _descend(
    state: State, take_step: Callable[[State], State], steps: int, cache: ArrayCache
) -> State:
    """Until the last step, or one whose loss is not finite."""
    if saved := cache.get(_CHECKPOINT):
        state = with_weights(state, saved)
        log.info("Resuming fine-tuning after step %d of %d", state.step, steps)
    else:
        require_room(2 * sum(x.nbytes for x in jax.tree.leaves(state)), "fine-tuning's checkpoint")
    kept, saved_at = int(state.step), time.monotonic()
    try:
        with progress_bar("fine-tuning", steps, "steps", kept) as advance:
            while int(state.step) < steps and np.isfinite(np.asarray(state.losses)).all():
                state = take_step(state)
                advance(1)
                if time.monotonic() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                    cache.put(_CHECKPOINT, weights_of(state))
                    kept, saved_at = int(state.step), time.monotonic()
    finally:  # After Ctrl-C or SIGTERM too.
        if int(state.step) > kept:
            cache.put(_CHECKPOINT, weights_of(state))
    return state


def tuned_network(
    store: StoredFeatures, targets: Targets, start: Solution, config: FineTuning
) -> Network | None:
    """The network of `store` after training on its images. None if that diverged.

    The linear layer starts as `start`, fitted to the frozen features: the first gradients of a
    random one would undo what the backbone knows.
    """
    network, spec, is_multi_label = store.network, store.spec, targets.goal.is_multi_label
    batches, steps = _Batches(store, targets, config), config.steps_for(len(store))
    usual = _TRANSFORMER_RATE if network.backbone.vector_widths() else _CONVOLUTIONAL_RATE
    optimiser = _optimiser(rate := config.learning_rate or usual, steps)
    fixed = jax.device_put(weights_of(network))
    head = {"kernel": start.sharpness * start.kernel, "bias": start.sharpness * start.bias}
    reached = {name: fixed.pop(name) for name in reached_weights(network, spec)}
    trained = Trained(reached, jax.device_put(head))

    @tuned_jit(trains_convolutions=True)
    @jax.value_and_grad
    def loss_and_gradient(trained: Trained, fixed: Weights, batch: Batch) -> Array:
        features = _features(network, spec, fixed | trained.backbone, batch.images)
        logits = features @ trained.head["kernel"] + trained.head["bias"][None]
        losses = _losses(logits, jnp.asarray(batch.signs), is_multi_label)
        return (losses * batch.weights).sum() / config.batch_size

    @tuned_jit()
    def update(state: State, parts: Sequence[tuple[Array, Trained]]) -> State:
        loss, gradient = jax.tree.map(lambda *each: sum(each), *parts)
        change, moments = optimiser.update(gradient, state.optimiser, state.trained)
        losses = jnp.asarray(state.losses).at[state.step].set(loss)
        return State(optax.apply_updates(state.trained, change), moments, losses, state.step + 1)

    threads = 1  # The first step compiles, which one thread should do for all.

    def take_step(state: State) -> State:
        nonlocal threads

        def of_part(load: Callable[[], Batch]) -> tuple[Array, Trained]:
            return jax.block_until_ready(loss_and_gradient(state.trained, fixed, load()))

        parts = list(parallel_map(of_part, batches.of_step(int(state.step)), threads))
        threads = heavy_job_count()
        return update(state, parts)

    key = network_digest(network), spec, store.keys, weights_digest(targets.signs), targets.goal
    cache = ArrayCache.of("stages", "fine-tuning", key, config, rate)
    zeros = np.zeros(steps, np.float32), np.array(0, np.int32)
    state = jax.device_put(State(trained, jax.jit(optimiser.init)(trained), *zeros))
    state = _descend(state, take_step, steps, cache)
    losses, weights = np.asarray(state.losses), weights_of(fixed | state.trained.backbone)
    if not all(np.isfinite(each).all() for each in (losses, *weights.values())):
        return None
    first, *_, last = (part.mean() for part in np.array_split(losses.repeat(2), min(2 * steps, 10)))
    log.info("In %d steps, the training loss went from %.3f to %.3f", steps, first, last)
    return with_weights(network, weights)
