"""Training and validation steps: pure functions of explicit state, data-parallel on a mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import DTypeLike

from spp_jax.classify.training.tuning import Tuning
from spp_jax.data.streaming.loader import PADDING, UNREADABLE, Batch
from spp_jax.metrics.top_k import true_class_rank
from spp_jax.models.network import Network
from spp_jax.shapes import AnyArray, Array, Float, Int

DATA_AXIS = "data"
Trained: TypeAlias = Network | Tuning
Shared = TypeVar("Shared")
Rows = TypeVar("Rows")
Sums = TypeVar("Sums")


class Totals(NamedTuple):
    """Sums over the epoch so far."""

    loss: Float[Array, ""]
    images: Int[Array, ""]
    skipped: Int[Array, ""]


class TrainState(NamedTuple):
    network: Trained
    optimiser: optax.OptState
    totals: Totals


def zero_totals() -> Totals:
    return Totals(jnp.zeros((), jnp.float32), jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


def initial_state(network: Trained, direction: optax.GradientTransformation) -> TrainState:
    return TrainState(network, direction.init(nnx.state(network, nnx.Param)), zero_totals())


def summed_in_microbatches(function: Callable[[Rows], Sums], batch: Rows, most: int | None) -> Sums:
    """`function(batch)`, for a function that sums over rows, in equal parts of at most `most`."""
    rows = len(jax.tree.leaves(batch)[0])
    size = max(n for n in range(1, min(most or rows, rows) + 1) if rows % n == 0)
    if size == rows:
        return function(batch)
    parts = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), batch)
    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], parts))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    total, _ = lax.scan(
        lambda s, part: (jax.tree.map(jnp.add, s, function(part)), None), zeros, parts
    )
    return total


def _summed_over_devices(
    function: Callable[[Shared, Batch], Sums], mesh: Mesh, microbatch: int | None
) -> Callable[[Shared, Batch], Sums]:
    def on_device(shared: Shared, batch: Batch) -> Sums:
        local = summed_in_microbatches(partial(function, shared), batch, microbatch)
        return lax.psum(local, DATA_AXIS)

    whole, split = PartitionSpec(), PartitionSpec(DATA_AXIS)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )


def make_train_step(
    direction: optax.GradientTransformation,
    mesh: Mesh,
    dtype: DTypeLike = jnp.float32,
    microbatch: int | None = None,
    label_smoothing: float = 0.0,
) -> Callable[[TrainState, Batch, np.float32, AnyArray], TrainState]:
    """`step(state, batch, learning_rate, epoch_key)`, compiled once for each input size."""

    def loss_and_gradients(shared: tuple[Trained, Array], batch: Batch) -> tuple[Totals, nnx.State]:
        network, key = shared
        graph, params, *fixed = nnx.split(network, nnx.Param, ...)
        images = batch.images + batch.colour_shifts[:, None, None]
        keys = jax.vmap(partial(jax.random.fold_in, key))(batch.positions)

        def summed_loss(params: nnx.State) -> Array:
            logits = nnx.merge(graph, params, *fixed)(images, dropout_keys=keys, dtype=dtype)[
                "logits"
            ]
            losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels.clip(0))
            if label_smoothing:
                losses += label_smoothing * (-jax.nn.log_softmax(logits).mean(axis=1) - losses)
            return jnp.where(batch.labels >= 0, losses, 0).sum()

        loss, gradients = jax.value_and_grad(summed_loss)(params)
        return Totals(
            loss, (batch.labels >= 0).sum(), (batch.labels == UNREADABLE).sum()
        ), gradients

    @partial(jax.jit, donate_argnums=0)
    def train_step(state: TrainState, batch: Batch, rate: Array, key: Array) -> TrainState:
        summed = _summed_over_devices(loss_and_gradients, mesh, microbatch)
        totals, gradients = summed((state.network, key), batch)
        # Padding counts in the divisor, so that an image in a short batch weighs no more.
        gradients = jax.tree.map(lambda g: g / len(batch.labels), gradients)
        graph, params, *fixed = nnx.split(state.network, nnx.Param, ...)
        updates, optimiser = direction.update(gradients, state.optimiser, params)
        params = jax.tree.map(lambda p, u: p - rate * u, params, updates)
        totals = jax.tree.map(jnp.add, state.totals, totals)
        return TrainState(nnx.merge(graph, params, *fixed), optimiser, totals)

    return train_step


def make_validation_step(
    mesh: Mesh, dtype: DTypeLike = jnp.float32, microbatch: int | None = None
) -> Callable[[Trained, Batch], Array]:
    """`step(network, batch)` counts images, top-1 errors and top-5 errors."""

    def validation_step(network: Trained, batch: Batch) -> Array:
        rank = true_class_rank(network(batch.images, dtype=dtype)["logits"], batch.labels)
        counted = batch.labels != PADDING
        return jnp.stack([(counted & (rank >= k)).sum() for k in (0, 1, 5)])

    return jax.jit(_summed_over_devices(validation_step, mesh, microbatch))
