"""Gradient descent that shows its progress and resumes where it was killed."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spp_jax.cache.arrays import ArrayCache
from spp_jax.detect.learned.devices import Team, is_on_cpu
from spp_jax.detect.learned.store import Batch
from spp_jax.errors import InputError
from spp_jax.models.weights import weights_of, with_weights
from spp_jax.ops.cpu.compiler import tuned_jit
from spp_jax.parallel import core_count, parallel_map
from spp_jax.progress import log, progress_bar
from spp_jax.shapes import AnyArray, Array, Float

# Any nest of arrays.
Tree: TypeAlias = Any
# From trained arrays, fixed ones and a batch: the terms of a summed loss, and their weight.
Loss: TypeAlias = Callable[[Tree, Tree, Batch], tuple[Array, Array]]
# From a step to the parts of its batch.
Batches: TypeAlias = Callable[[int], Sequence[Batch]]

SECONDS_BETWEEN_CHECKPOINTS = 15
_LOADERS, _STEPS_AHEAD = 2, 3


class State(NamedTuple):
    trained: Tree
    # A moving average of `trained`, which is what gets used.
    averaged: Tree
    optimiser: optax.OptState
    step: AnyArray
    # The terms of the loss at each step.
    losses: Float[AnyArray, "steps terms"]


@dataclass(frozen=True, eq=False)
class Descent:
    # Its checkpoints' name, and what the user is told.
    name: str
    title: str
    loss: Loss
    optimiser: optax.GradientTransformation
    steps: int
    # The share of the steps that the average reaches back over.
    memory: float
    cache: ArrayCache
    team: Team
    trains_convolutions: bool = False

    @cached_property
    def _gradient(self) -> Callable[[Tree, Tree, Batch], Tree]:
        def total(trained: Tree, fixed: Tree, batch: Batch) -> tuple[Array, tuple[Array, Array]]:
            terms, weight = self.loss(trained, fixed, batch)
            return terms.sum(), (terms, weight)

        gradient = self.team.summed(jax.grad(total, has_aux=True))
        return tuned_jit(trains_convolutions=self.trains_convolutions)(gradient)

    @cached_property
    def _update(self) -> Callable[[State, Sequence[Tree]], State]:
        def update(state: State, parts: Sequence[Tree]) -> State:
            gradient, (terms, weight) = jax.tree.map(lambda *each: sum(each), *parts)
            gradient, terms = jax.tree.map(lambda x: x / jnp.maximum(weight, 4), (gradient, terms))
            change, optimiser = self.optimiser.update(gradient, state.optimiser, state.trained)
            trained = optax.apply_updates(state.trained, change)
            share = 1 / jnp.clip(state.step / 4, 1, max(self.memory * self.steps, 1))
            averaged = optax.incremental_update(trained, state.averaged, share)
            losses = jnp.asarray(state.losses).at[state.step].set(terms)
            return State(trained, averaged, optimiser, state.step + 1, losses)

        return tuned_jit()(update)

    def start(self, trained: Tree, terms: int) -> State:
        losses = np.zeros((self.steps, terms), np.float32)
        optimiser = jax.jit(self.optimiser.init)(trained)
        return jax.device_put(State(trained, trained, optimiser, np.array(0, np.int32), losses))

    def _prefetched(self, batches: Batches, steps: range) -> Generator[Sequence[Batch]]:
        """Read, and sent to the devices, while earlier steps run."""
        yield from parallel_map(
            lambda step: self.team.split(batches(step)), steps, _LOADERS, _STEPS_AHEAD
        )

    def run(
        self, state: State, fixed: Tree, batches: Batches, until: int, pause: int | None = None
    ) -> State:
        """Go on to step `until`, or only to `pause`, unless a checkpoint is already past it."""
        key, until = f"{self.name}-{until}", pause or until
        if state.step >= until:
            return state
        if (saved := self.cache.get(key)) and saved["step"] > state.step:
            state = with_weights(state, saved)
            log.info("Resuming after step %d of %d (%s)", state.step, self.steps, self.title)
        done, saved_at = int(state.step), time.monotonic()
        state, fixed = self.team.copied((state, fixed))

        def gradient(part: Batch) -> Tree:
            result = self._gradient(state.trained, fixed, part)
            # On a CPU, each thread stands for a core. An accelerator needs its queue full.
            return jax.block_until_ready(result) if is_on_cpu() else result

        with (
            ThreadPoolExecutor(core_count()) as threads,
            closing(self._prefetched(batches, range(done, until))) as loaded,
            progress_bar(self.title, self.steps, "steps", done) as advance,
        ):
            for step, batch in enumerate(loaded, done):
                # The first step compiles, which one thread should do for all.
                parts = (threads.map if step > done else map)(gradient, batch)
                state = self._update(state, list(parts))
                advance(1)
                if step + 1 == until or time.monotonic() - saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                    self._save(key, state)
                    saved_at = time.monotonic()
        return self.team.gathered(state)

    def _save(self, key: str, state: State) -> None:
        arrays = weights_of(state)
        if not np.isfinite(arrays["losses"]).all():
            raise InputError(f"{self.title} diverged by step {state.step}; lower the learning rate")
        self.cache.put(key, arrays)
