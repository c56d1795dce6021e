"""One run of both stages over stored mosaics, with the backbone either frozen or training."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import jax
import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.detect.learned import stages
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.descent import Batches, Descent
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.devices import Team
from spp_jax.detect.learned.inference import Parts
from spp_jax.detect.learned.stages import FirstStage, SecondStage, with_arrays
from spp_jax.detect.learned.store import PREPARING, Batch, Group, MosaicStore
from spp_jax.models.network import Network
from spp_jax.shapes import Host

SVM_BATCH = 4


@dataclass(frozen=True)
class Titles:
    """What the user is told of each part."""

    preparing: str = PREPARING
    proposing: str = "learning to find objects"
    scoring: str = "learning to score them"


@dataclass(frozen=True)
class Course:
    """A phase's settings, all of its mosaics, and each stage's steps."""

    config: LearnedConfig
    groups: Sequence[Group]
    steps: int
    svm_steps: int
    titles: Titles = Titles()

    @property
    def mosaics(self) -> int:
        return sum(group.count for group in self.groups)

    @classmethod
    def of(
        cls, config: LearnedConfig, groups: Sequence[Group], images: int, svm_share: float = 1
    ) -> Course:
        """The SVMs see that share of the mosaics, once."""
        steps = math.ceil(config.epochs * images * config.mosaics_per_image / config.batch_size)
        mosaics = sum(group.count for group in groups)
        return cls(config, groups, steps, math.ceil(svm_share * mosaics / SVM_BATCH))


def shuffled_batches(
    store: MosaicStore, groups: Sequence[Group], places: int, team: Team
) -> Batches:
    """A step's batch depends only on its number. Every mosaic has its turn before any repeats."""
    members = [(group, number) for group in groups for number in range(group.count)]
    size, part = team.batch_size, team.mosaics_per_call

    @lru_cache(maxsize=2)
    def order(turn: int) -> Host:
        return np.random.default_rng([store.config.seed, turn]).permutation(len(members))

    def parts(step: int) -> list[Batch]:
        visits = range(step * size, (step + 1) * size)
        chosen = [(*members[order(i // len(members))[i % len(members)]], i) for i in visits]
        return [store.batch(chosen[i : i + part], places) for i in range(0, size, part)]

    return parts


def svm_descent(network: Network, course: Course, cache: ArrayCache) -> Descent:
    return Descent(
        "SVMs",
        course.titles.scoring,
        partial(stages.second_stage_loss, network, course.config),
        stages.second_stage_optimiser(course.svm_steps),
        course.svm_steps,
        memory=0.25,
        cache=cache,
        team=Team.for_batches_of(SVM_BATCH),
    )


def proposer_descent(
    network: Network, course: Course, cache: ArrayCache, shares: tuple[float, float]
) -> Descent:
    """`shares` are of the learning rate, for the head and for its class layers."""
    return Descent(
        "proposer",
        course.titles.proposing,
        partial(stages.first_stage_loss, network, course.config),
        stages.first_stage_optimiser(course.config, course.steps, *shares),
        course.steps,
        memory=0.05,
        cache=cache,
        team=Team.for_batches_of(course.config.batch_size),
        trains_convolutions=True,
    )


class Phase:
    """It keeps both descents' states, so that it can be stopped to be checked, and go on."""

    def __init__(
        self,
        start: LearnedDetector,
        course: Course,
        places: int,
        cache: ArrayCache,
        shares: tuple[float, float],
    ) -> None:
        network, config = start.network, course.config
        self._start, self._course = start, course
        self._batches = partial(shuffled_batches, MosaicStore(network, config), places=places)
        self._proposing = proposer_descent(network, course, cache, shares)
        self._scoring = svm_descent(network, course, cache)
        tuned = stages.parameters(network) if config.train_backbone else []
        self._first = self._proposing.start(FirstStage(start.head, tuned), terms=3)
        self._second = self._scoring.start(SecondStage.of(start.svms), terms=2)

    @property
    def step(self) -> int:
        return int(self._first.step)

    def go_on(
        self,
        groups: Sequence[Group],
        share: float = 1,
        svm_share: float = 1,
        pause: int | None = None,
    ) -> LearnedDetector:
        """Up to these shares of each stage's steps, or in the first only to `pause`."""
        start, course = self._start, self._course
        batches = self._batches(groups, team=self._proposing.team)
        until = math.ceil(share * course.steps)
        self._first = first = self._proposing.run(self._first, None, batches, until, pause)
        network = with_arrays(start.network, first.averaged.network)
        fixed = FirstStage(first.averaged.head, jax.tree.leaves(network))
        batches = self._batches(groups, team=self._scoring.team)
        until = math.ceil(svm_share * course.svm_steps)
        self._second = self._scoring.run(self._second, fixed, batches, until)
        learnt = Parts(fixed.head, self._second.averaged.folded(), start.calibration)
        detector = LearnedDetector.of(network, start.classes, start.config, learnt)
        return replace(detector, losses=np.concatenate([start.losses, first.losses]))
