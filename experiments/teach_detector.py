"""Go on training a learned detector, while DINOv2 teaches its backbone. This made `sppnet-voc`.

    python -m experiments.teach_detector --model runs/voc-tuned --data data/voc2007 \
      --unseen data/voc100 --out runs/voc-taught

Boxes tell a backbone about a few cells of an image, and DINOv2's tokens about every one. A linear
readout of those tokens is fitted to the backbone's maps and then held fixed, and its error joins
the first stage's loss. The detector keeps its layers, and so its speed.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.cli.runner import run, say
from spp_jax.data import open_dataset
from spp_jax.data.dataset import relabelled
from spp_jax.detect.fitting import require_start
from spp_jax.detect.learned import stages
from spp_jax.detect.learned.accurate import accurate_settings
from spp_jax.detect.learned.calibration import usual_calibration
from spp_jax.detect.learned.checking import calibrated
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.descent import Batches
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.devices import Team
from spp_jax.detect.learned.fitting import Plan
from spp_jax.detect.learned.inference import Parts
from spp_jax.detect.learned.joining import with_patches
from spp_jax.detect.learned.phase import Course, proposer_descent, shuffled_batches, svm_descent
from spp_jax.detect.learned.preset import learned_config
from spp_jax.detect.learned.stages import FirstStage, SecondStage, with_arrays
from spp_jax.detect.learned.store import Batch, MosaicStore, narrow_maps
from spp_jax.detect.learned.survey import survey
from spp_jax.loading import load_model
from spp_jax.models.backbones.joined import PATCHES
from spp_jax.models.network import Network
from spp_jax.models.storage.bundle import require_free
from spp_jax.models.weights import weights_digest
from spp_jax.shapes import AnyArray, Array, Float

_TOKENS = "tokens"
# The tokens' principal components that are taught, and the mosaics that the readout is fitted on.
_COMPONENTS, _SAMPLED_MOSAICS, _RIDGE = 128, 96, 0.01
_RATE_SHARES = (0.4, 0.4)


class Readout(NamedTuple):
    """From the last block's tokens to their components, and from two maps to the same."""

    axes: Float[AnyArray, "D T"]
    fine: Float[AnyArray, "C T"]
    coarse: Float[AnyArray, "E T"]
    bias: Float[AnyArray, "T"]


def _wide(network: Network, maps: Mapping[str, Array]) -> list[Array]:
    wide = network.backbone.widened(maps)
    return [wide[name] for name in network.fine_and_last_maps]


def _doubled(cells: AnyArray) -> AnyArray:
    return cells.repeat(2, 1).repeat(2, 2)


def varied(teacher: Network, batch: Batch) -> Batch:
    """The pixels with their last tokens, mirrored together half of the time, and relit."""
    width = teacher.backbone.transformer.config.width  # type: ignore[attr-defined]
    tokens = teacher.backbone.widened(narrow_maps(teacher, batch.inputs))[PATCHES][..., -width:]

    def of_one(pixels: AnyArray, tokens: Array, boxes: AnyArray, key: AnyArray) -> list[Array]:
        coin, light = jax.random.split(jax.random.fold_in(key, 1))
        gain, lift = jax.random.uniform(light, (2,), minval=-1) * np.array([0.2, 20], np.float32)
        pixels = jnp.clip(pixels * (1 + gain) + lift, 0, 255)
        turned = boxes[:, [2, 1, 0, 3]] * np.array([[-1, 1, -1, 1]])
        turned += len(pixels) * np.array([[1, 0, 1, 0]])
        pairs = (pixels[:, ::-1], pixels), (tokens[:, ::-1], tokens), (turned, boxes)
        return [jnp.where(jax.random.bernoulli(coin), *pair) for pair in pairs]

    pixels, tokens, boxes = jax.vmap(of_one)(
        batch.inputs["pixels"], tokens, batch.targets.boxes, batch.keys
    )
    inputs = {"pixels": pixels, _TOKENS: tokens}
    return Batch(inputs, batch.targets._replace(boxes=boxes), batch.keys)


def fit_readout(network: Network, batches: list[Batch]) -> Readout:
    """Ridge regression. The components' variances sum to one."""
    maps = jax.jit(lambda network, inputs: _wide(network, narrow_maps(network, inputs)))

    def rows(batch: Batch) -> np.ndarray:
        fine, coarse = maps(network, batch.inputs)
        cells = np.concatenate([fine, _doubled(coarse), batch.inputs[_TOKENS]], axis=3)
        return cells.reshape(-1, cells.shape[3])

    cells = np.concatenate([rows(batch) for batch in batches])
    mean, inputs = cells.mean(axis=0), cells.shape[1] - batches[0].inputs[_TOKENS].shape[3]
    cells -= mean
    moments = (cells.T @ cells).astype(np.float64) / len(cells)
    variances, axes = np.linalg.eigh(moments[inputs:, inputs:])
    axes = axes[:, -_COMPONENTS:] / math.sqrt(variances[-_COMPONENTS:].sum())
    own = moments[:inputs, :inputs]
    ridge = _RIDGE * np.trace(own) / inputs * np.eye(inputs)
    kernel = np.linalg.solve(own + ridge, moments[:inputs, inputs:] @ axes)
    split = network.map_spec(network.fine_and_last_maps[0]).channels
    arrays = axes, kernel[:split], kernel[split:], mean[inputs:] @ axes - mean[:inputs] @ kernel
    return Readout(*(each.astype(np.float32) for each in arrays))


def taught_loss(
    network: Network,
    config: LearnedConfig,
    trained: FirstStage,
    fixed: tuple[Readout, AnyArray],
    batch: Batch,
) -> tuple[Float[Array, "4"], Float[Array, ""]]:
    """The first stage's terms, then the share of the tokens' variance missed, times its weight."""
    network, (readout, strength) = with_arrays(network, trained.network), fixed
    maps = narrow_maps(network, batch.inputs)
    terms, weight = stages.head_loss(network, config, trained.head, maps, batch)
    fine, coarse = _wide(network, maps)
    guess = fine @ readout.fine + _doubled(coarse @ readout.coarse) + readout.bias[None, None, None]
    errors = ((guess - batch.inputs[_TOKENS] @ readout.axes) ** 2).sum(axis=3).mean(axis=(1, 2))
    return jnp.append(terms, strength * errors.sum()), weight


def main(
    model: str,
    data: Path,
    unseen: Path,
    out: Path,
    steps: int = 1800,
    svm_steps: int = 1000,
    strength: float = 150.0,
) -> None:
    """Teach a detector's backbone, then train its SVMs again and calibrate it.

    Args:
      model: A detector of the learned preset on an EfficientNet-Lite.
      data: The dataset that it was fitted on. Two mosaics of each image are cached, with their
        tokens: those of spp fit-detector --preset accurate --epochs 8 --set visits=4.
      unseen: Labelled images of the same classes that it has not learnt from, to calibrate on.
      out: The folder to save the detector in.
      steps: Batches of eight mosaics.
      svm_steps: Batches of four.
      strength: The weight of the tokens' error in a mosaic, where an object's loss is about 20.
    """
    require_free(out, False)
    start = require_start(load_model(model), f"--model {model}")
    network, dataset = start.network, open_dataset(data, "detection")
    examples = [relabelled(each, dataset.classes, start.classes) for each in dataset.for_fitting()]
    cached = replace(accurate_settings(learned_config(network, examples, epochs=8)), visits=4)
    store = MosaicStore(with_patches(network, cached.patches), cached)
    groups = Plan.of(survey(examples), cached).first.groups
    places, vary = store.fill(groups), partial(jax.jit(varied), store.network)

    def batches(team: Team) -> Batches:
        stored = shuffled_batches(store, groups, places, team)
        return lambda step: [vary(part) for part in stored(step)]

    config = replace(
        start.config, train_backbone=True, batch_size=8, fused_boxes=True, context=True
    )
    sample = [vary(store.batch([(group, 0, 0)], places)) for group in groups[:_SAMPLED_MOSAICS]]
    origin = weights_digest((network, start.parts)), [group.key for group in groups]
    cache, course = (
        ArrayCache.of("stages", origin, steps, strength),
        Course(config, groups, steps, svm_steps),
    )
    teaching = proposer_descent(network, course, cache, _RATE_SHARES)
    teaching = replace(teaching, loss=partial(taught_loss, network, config))
    first = teaching.start(FirstStage(start.head, stages.parameters(network)), terms=4)
    lesson = fit_readout(network, sample), np.float32(strength)
    first = teaching.run(first, lesson, batches(teaching.team), steps)
    taught = with_arrays(network, first.averaged.network)
    scoring = svm_descent(network, course, cache)
    fixed = FirstStage(first.averaged.head, jax.tree.leaves(taught))
    second = scoring.start(SecondStage.of(start.svms), terms=2)
    second = scoring.run(second, fixed, batches(scoring.team), svm_steps)
    parts = Parts(fixed.head, second.averaged.folded(), usual_calibration(context=True))
    detector = replace(LearnedDetector.of(taught, start.classes, config, parts), seen=start.seen)
    others = open_dataset(unseen, "detection")
    held = [relabelled(each, others.classes, start.classes) for each in others.for_evaluation()]
    replace(detector, calibration=calibrated(detector, survey(held))).save(out)
    say(f"Saved {out}")


if __name__ == "__main__":
    sys.exit(run(main, None))
