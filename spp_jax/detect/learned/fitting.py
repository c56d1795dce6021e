"""Fitting a learned detector.

Both stages first train without a few held-out images, on which the scores are then calibrated.
They finish on all of the images, so that calibrating costs no data. If the backbone is to be tuned,
that is when.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.data.dataset import Example
from spp_jax.detect.learned.checking import CHECKING, calibrated, held_out_ap50
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.costs import costs_of
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.inference import levels_of
from spp_jax.detect.learned.joining import with_patches
from spp_jax.detect.learned.phase import SVM_BATCH, Course, Phase, Titles
from spp_jax.detect.learned.start import new_parts, rate_shares, warm_parts
from spp_jax.detect.learned.store import Group, MosaicStore, narrow_maps, plan_groups
from spp_jax.detect.learned.survey import CHECKED_IMAGES, CHECKS, Surveyed, set_aside, survey
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.models.storage.saving import network_digest
from spp_jax.models.weights import weights_digest
from spp_jax.parallel import shard_of
from spp_jax.progress import listed, log
from spp_jax.settings import to_json
from spp_jax.whole_job import Stage, whole_job

# The share of each stage's steps that comes before calibration, in a fit of one phase.
_FIRST_STAGE_SHARE, _SECOND_STAGE_SHARE = 0.7, 0.5
_SAMPLED_MOSAICS = 16
_MOSAIC_COST, _BACKBONE_COST = 0.5, 1.5
_TUNING = Titles("preparing new views", "training the backbone too", "learning to score again")


@dataclass(frozen=True)
class Plan:
    """The mosaics to start on, the images that they leave out, and the one or two phases."""

    early: Sequence[Group]
    held: Sequence[Surveyed]
    first: Course
    tuning: Course | None = None

    @classmethod
    def of(cls, images: Sequence[Surveyed], config: LearnedConfig) -> Plan:
        starting, held = set_aside(images, config.framing, config.seed)
        first, *later = config.phases
        early = plan_groups(starting, first)
        if not later:
            return cls(early, held, Course.of(first, early + plan_groups(held, first), len(images)))
        tuning = Course.of(later[0], plan_groups(images, later[0]), len(images))
        frozen = Course.of(first, early, len(images), _SECOND_STAGE_SHARE)
        return cls(early, held, frozen, replace(tuning, titles=_TUNING))

    @property
    def courses(self) -> list[Course]:
        return [self.first, self.tuning] if self.tuning else [self.first]

    @property
    def early_shares(self) -> tuple[float, float]:
        """Of the first phase's steps in each stage, those that come before calibration."""
        return (1, 1) if self.tuning else (_FIRST_STAGE_SHARE, _SECOND_STAGE_SHARE)

    @property
    def watched(self) -> list[Surveyed]:
        return [image for image in self.held if image.classes][:CHECKED_IMAGES]


def cache_shard(
    network: Network, examples: Sequence[Example], config: LearnedConfig, shard: tuple[int, int]
) -> None:
    """Make one process's share of the mosaics that `fit_learned` will ask for."""
    network = with_patches(network.without_head(), config.patches)
    for course in Plan.of(survey(examples), config).courses:
        MosaicStore(network, course.config).fill(shard_of(course.groups, shard))


def _say_what_changes(classes: Sequence[str], old: Sequence[str]) -> None:
    if dropped := [name for name in old if name not in classes]:
        log.warning(
            "The new detector will not find %s, which the dataset lacks. To keep a class of the "
            "detector to start from, add labelled images of it",
            listed(dropped),
        )
    if new := [name for name in classes if name not in old]:
        log.info("These classes start untrained: %s", listed(new))


def _job_stages(network: Network, plan: Plan) -> dict[str, Stage]:
    """Costs are in the proposer's visits to a cached mosaic."""
    passing = _BACKBONE_COST
    if plan.first.config.patches.blocks:
        costs = costs_of(network, plan.first.config)
        passing = costs.mosaic / costs.visit
    stages = {CHECKING: Stage(len(plan.held) + CHECKS * len(plan.watched), 1 + passing)}
    for course in plan.courses:
        config, titles = course.config, course.titles
        backbone = passing if config.train_backbone else 0
        stages |= {
            titles.preparing: Stage(course.mosaics, _MOSAIC_COST + passing - backbone),
            titles.proposing: Stage(course.steps, config.batch_size * (1 + 2 * backbone)),
            titles.scoring: Stage(course.svm_steps, SVM_BATCH * (1 + backbone)),
        }
    return stages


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
    plan = Plan.of(images, config)
    with whole_job("Fitting", _job_stages(network, plan)):
        return _fit(network, images, classes, config, start_from, plan)


def _watch(phase: Phase, plan: Plan, cache: ArrayCache) -> tuple[tuple[float, float], ...]:
    """Train the first stage up to calibration. Gives its epoch and AP50 at a few moments."""
    scores, (share, _), steps = [], plan.early_shares, plan.first.steps
    for check in range(1, CHECKS + 1) if plan.watched else ():
        pause = math.ceil(check / CHECKS * share * steps)
        part_way, key = phase.go_on(plan.early, share, 0, pause), f"score-{pause}"
        if phase.step == pause and key not in cache:
            one_view = replace(part_way, config=replace(part_way.config, mirrored_pass=False))
            cache.put(key, {"AP50": np.array(held_out_ap50(one_view, plan.watched))})
        if kept := cache.get(key):
            scores.append((pause / steps * plan.first.config.epochs, float(kept["AP50"])))
    return tuple(scores)


def _fit(
    network: Network,
    images: Sequence[Surveyed],
    classes: Sequence[str],
    config: LearnedConfig,
    start_from: LearnedDetector | None,
    plan: Plan,
) -> LearnedDetector:
    # All are made first, so that a disk without room is found before any training.
    stores = [MosaicStore(network, course.config) for course in plan.courses]
    places = [
        s.fill(c.groups, c.titles.preparing) for s, c in zip(stores, plan.courses, strict=True)
    ]
    sample = [(group, 0, 0) for group in plan.early[:_SAMPLED_MOSAICS]]
    maps = jax.jit(narrow_maps)(network, stores[0].batch(sample, places[0]).inputs)
    parts = new_parts(network, config, len(classes), jax.device_get(maps))
    if start_from:
        parts = warm_parts(parts, classes, start_from.parts, start_from.classes)
    shares = rate_shares(classes, start_from.classes if start_from else None)
    origin = network_digest(network), start_from and (weights_digest(start_from.parts), shares)
    key = [image.content for image in images], classes, config.key, origin
    cache, start = (
        ArrayCache.of("stages", *key),
        LearnedDetector.of(network, classes, config, parts),
    )
    phase = Phase(start, plan.first, places[0], cache, shares)
    scores = _watch(phase, plan, cache)
    part_way = phase.go_on(plan.early, *plan.early_shares)
    calibration = calibrated(part_way, plan.held)
    if plan.tuning:
        cache = ArrayCache.of("stages", *key, "tuning")
        phase = Phase(part_way, plan.tuning, places[1], cache, rate_shares(classes, classes))
    finished = phase.go_on(plan.courses[-1].groups)
    return replace(finished, calibration=calibration, held_out_scores=scores)
