"""Fitting a learned detector.

Both stages first train without a few held-out images, on which the scores are then calibrated.
They finish on all of the images, so that calibrating costs no data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.data.dataset import Example
from spp_jax.detect.learned import stages
from spp_jax.detect.learned.checking import CHECKING, calibrated, held_out_ap50
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.costs import costs_of
from spp_jax.detect.learned.descent import Batches, Descent
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.devices import Team
from spp_jax.detect.learned.inference import Parts, levels_of
from spp_jax.detect.learned.joining import with_patches
from spp_jax.detect.learned.stages import FirstStage, SecondStage, with_arrays
from spp_jax.detect.learned.start import new_parts, rate_shares, warm_parts
from spp_jax.detect.learned.store import (
    PREPARING,
    Batch,
    Group,
    MosaicStore,
    narrow_maps,
    plan_groups,
)
from spp_jax.detect.learned.survey import CHECKED_IMAGES, CHECKS, Surveyed, set_aside, survey
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.models.storage.saving import network_digest
from spp_jax.models.weights import weights_digest
from spp_jax.parallel import shard_of
from spp_jax.progress import listed, log
from spp_jax.settings import to_json
from spp_jax.shapes import Host
from spp_jax.whole_job import Stage, whole_job

# The share of each stage's steps that comes before calibration.
_FIRST_STAGE_SHARE, _SECOND_STAGE_SHARE = 0.7, 0.5
_SVM_BATCH, _SAMPLED_MOSAICS = 4, 16
_MOSAIC_COST, _BACKBONE_COST = 0.5, 1.5
_PROPOSING, _SCORING = "learning to find objects", "learning to score them"


class _Course(NamedTuple):
    """The mosaics to start on and to finish on, the held-out images, and each stage's steps."""

    early: Sequence[Group]
    every: Sequence[Group]
    held: Sequence[Surveyed]
    steps: int
    svm_steps: int

    @property
    def watched(self) -> list[Surveyed]:
        return [image for image in self.held if image.classes][:CHECKED_IMAGES]


def cache_shard(
    network: Network, examples: Sequence[Example], config: LearnedConfig, shard: tuple[int, int]
) -> None:
    """Make one process's share of the mosaics that `fit_learned` will ask for."""
    first, held = set_aside(survey(examples), config.framing, config.seed)
    groups = plan_groups(first, config) + plan_groups(held, config)
    MosaicStore(with_patches(network.without_head(), config.patches), config).fill(
        shard_of(groups, shard)
    )


def _batches(store: MosaicStore, groups: Sequence[Group], places: int, team: Team) -> Batches:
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


def _say_what_changes(classes: Sequence[str], old: Sequence[str]) -> None:
    if dropped := [name for name in old if name not in classes]:
        log.warning(
            "The new detector will not find %s, which the dataset lacks. To keep a class of the "
            "detector to start from, add labelled images of it",
            listed(dropped),
        )
    if new := [name for name in classes if name not in old]:
        log.info("These classes start untrained: %s", listed(new))


def _plan(
    network: Network, config: LearnedConfig, mosaics: int, steps: int, svm_steps: int, checked: int
) -> dict[str, Stage]:
    """Costs are in the proposer's visits to a cached mosaic."""
    passing = _BACKBONE_COST
    if config.patches.blocks:
        costs = costs_of(network, config)
        passing = costs.mosaic / costs.visit
    backbone = passing if config.train_backbone else 0
    return {
        PREPARING: Stage(mosaics, _MOSAIC_COST + passing - backbone),
        _PROPOSING: Stage(steps, config.batch_size * (1 + 2 * backbone)),
        _SCORING: Stage(svm_steps, _SVM_BATCH * (1 + backbone)),
        CHECKING: Stage(checked, 1 + passing),
    }


def _require_same_shapes(network: Network, config: LearnedConfig, other: LearnedDetector) -> None:
    ours, theirs = (
        (levels_of(*pair), pair[1].windows.pooling, pair[1].pixel_samples)
        for pair in ((network, config), (other.network, other.config))
    )
    if to_json(ours) != to_json(theirs):
        raise InputError(
            "start_from has another backbone, or other widths, depths, pooling or pixel_samples"
        )


def fit_learned(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    config: LearnedConfig,
    start_from: LearnedDetector | None = None,
) -> LearnedDetector:
    """Progress is kept in the cache, and a second call continues from there."""
    network = with_patches(network.without_head(), config.patches)
    if start_from:
        _require_same_shapes(network, config, start_from)
        _say_what_changes(classes, start_from.classes)
    images = survey(examples)
    for label in sorted(set(range(len(classes))).difference(*(each.classes for each in images))):
        log.warning("The class %r has no object to learn from, and is never found", classes[label])
    starting, held = set_aside(images, config.framing, config.seed)
    early = plan_groups(starting, config)
    every = early + plan_groups(held, config)
    mosaics = sum(group.count for group in every)
    steps = math.ceil(config.epochs * len(images) * config.mosaics_per_image / config.batch_size)
    course = _Course(early, every, held, steps, math.ceil(mosaics / _SVM_BATCH))
    checked = len(held) + CHECKS * len(course.watched)
    with whole_job("Fitting", _plan(network, config, mosaics, steps, course.svm_steps, checked)):
        return _fit(network, images, classes, config, start_from, course)


def _fit(
    network: Network,
    images: Sequence[Surveyed],
    classes: Sequence[str],
    config: LearnedConfig,
    start_from: LearnedDetector | None,
    course: _Course,
) -> LearnedDetector:
    (early, every, held, steps, svm_steps), store = course, MosaicStore(network, config)
    places = store.fill(every)
    sample = [(group, 0, 0) for group in early[:_SAMPLED_MOSAICS]]
    maps = jax.jit(narrow_maps)(network, store.batch(sample, places).inputs)
    parts = new_parts(network, config, len(classes), jax.device_get(maps))
    if start_from:
        parts = warm_parts(parts, classes, start_from.parts, start_from.classes)
    contents = [image.content for image in images]
    shares = rate_shares(classes, start_from.classes if start_from else None)
    origin = network_digest(network), start_from and (weights_digest(start_from.parts), shares)
    cache = ArrayCache.of("stages", contents, classes, config.key, origin)
    proposing = Descent(
        "proposer",
        _PROPOSING,
        partial(stages.first_stage_loss, network, config),
        stages.first_stage_optimiser(config, steps, *shares),
        steps,
        memory=0.05,
        cache=cache,
        team=Team.for_batches_of(config.batch_size),
        trains_convolutions=True,
    )
    scoring = Descent(
        "SVMs",
        _SCORING,
        partial(stages.second_stage_loss, network, config),
        stages.second_stage_optimiser(svm_steps),
        svm_steps,
        memory=0.25,
        cache=cache,
        team=Team.for_batches_of(_SVM_BATCH),
    )
    tuned = stages.parameters(network) if config.train_backbone else []
    first = proposing.start(FirstStage(parts.head, tuned), terms=3)
    second = scoring.start(SecondStage.of(parts.svms), terms=2)

    def go_on(
        groups: Sequence[Group], share: float, svm_share: float, pause: int | None = None
    ) -> LearnedDetector:
        nonlocal first, second
        batches = _batches(store, groups, places, proposing.team)
        first = proposing.run(first, None, batches, math.ceil(share * steps), pause)
        trained = with_arrays(network, first.averaged.network)
        fixed = FirstStage(first.averaged.head, jax.tree.leaves(trained))
        batches = _batches(store, groups, places, scoring.team)
        second = scoring.run(second, fixed, batches, math.ceil(svm_share * svm_steps))
        learnt = Parts(fixed.head, second.averaged.folded(), parts.calibration)
        return LearnedDetector.of(trained, classes, config, learnt)

    scores = []
    for check in range(1, CHECKS + 1) if course.watched else ():
        pause = math.ceil(check / CHECKS * _FIRST_STAGE_SHARE * steps)
        part_way, key = go_on(early, _FIRST_STAGE_SHARE, 0, pause), f"score-{pause}"
        if first.step == pause and key not in cache:
            one_view = replace(part_way, config=replace(config, mirrored_pass=False))
            cache.put(key, {"AP50": np.array(held_out_ap50(one_view, course.watched))})
        if kept := cache.get(key):
            scores.append((pause / steps * config.epochs, float(kept["AP50"])))
    calibration = calibrated(go_on(early, _FIRST_STAGE_SHARE, _SECOND_STAGE_SHARE), held)
    finished = replace(go_on(every, 1, 1), calibration=calibration)
    return replace(finished, losses=np.asarray(first.losses), held_out_scores=tuple(scores))
