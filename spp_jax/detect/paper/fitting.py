"""The stages of detector training, in order. Finished ones are kept in the cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import ImageSource, decode_once
from spp_jax.detect.config import SVM_LAYERS, DetectorConfig, WindowConfig
from spp_jax.detect.interface import WindowSource
from spp_jax.detect.layers import Linear, as_arrays, from_arrays, hidden_layers
from spp_jax.detect.paper.detector import PaperDetector
from spp_jax.detect.paper.finetune import TUNING, fine_tune
from spp_jax.detect.paper.last_stage import require_stage_maps
from spp_jax.detect.paper.proposer import Proposer
from spp_jax.detect.paper.regression import REGRESSING, fit_regressors
from spp_jax.detect.paper.stage_tuning import STAGE_TUNING, tune_last_stage
from spp_jax.detect.paper.svm import MINING, POSITIVES, fit_svms
from spp_jax.detect.paper.training_set import (
    PREPARING,
    TrainingSet,
    prepare_training_set,
    report_recall,
)
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.models.weights import weights_digest
from spp_jax.ops.bins import as_grids
from spp_jax.progress import log
from spp_jax.shapes import Float, Host
from spp_jax.whole_job import Stage, whole_job

SHORTLISTING = "running the last stage"


class _Shortlister:
    """The windows on which a detector's second look is trained."""

    def __init__(self, first: PaperDetector, proposer: WindowSource) -> None:
        self.first, self.proposer = first, proposer
        self.config = replace(proposer.config, max_windows=first.config.last_stage.windows)

    def __call__(self, source: ImageSource, *, cache: bool = False) -> Float[Host, "N 4"]:
        image = decode_once(source)
        return self.first.shortlist(image, self.proposer(image, cache=cache), cache)


def own_layers(network: Network, config: WindowConfig) -> tuple[Linear, ...]:
    """The network's fc layers, if they were trained on the features that `config` pools."""
    pooled = [(pooling.layer, as_grids(pooling.levels)) for pooling in config.pooling]
    is_same = pooled == [(network.last_map, as_grids(network.head_config.levels))]
    return hidden_layers(network.head) if network.head and is_same and not config.normalise else ()


def _stage(name: str, settings: object, fit: Callable[[], Linear]) -> Linear:
    store = ArrayCache.of("stages", settings)
    if name in store:
        log.info("Reusing the %s of an earlier run", name)
    return from_arrays(store.fetch(name, lambda: as_arrays([fit()])))[0]


def _plan(config: DetectorConfig, count: int, extra: int, is_tuned: bool) -> dict[str, Stage]:
    again = int(config.last_stage.windows > 0)
    return {
        PREPARING: Stage(count + extra, 1),
        TUNING: Stage(config.fine_tuning.steps if is_tuned else 0, 0.05),
        POSITIVES: Stage((1 + again) * (count + extra), 0.05),
        MINING: Stage((1 + again) * count * config.svm.passes, 0.4 / (1 + again)),
        REGRESSING: Stage((1 + again) * count if config.regression.enabled else 0, 0.15),
        STAGE_TUNING: Stage(again * config.last_stage.fine_tuning.steps, 0.5),
        SHORTLISTING: Stage(again * (count + extra), 0.4),
    }


def fit_paper(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    config: DetectorConfig,
    proposer: WindowSource | None = None,
    positives_only: Sequence[Example] = (),
) -> PaperDetector:
    depth, hidden = SVM_LAYERS.index(config.svm.layer), own_layers(network, config.windows)
    is_tuned = depth > 0 and config.fine_tuning.steps > 0
    if depth > len(hidden or (config.fine_tuning.new_widths if is_tuned else ())):
        raise InputError(
            f"the network has no {config.svm.layer} for these features: train one with "
            "--fine-tune-steps, or take --layer pool5"
        )
    if config.last_stage.windows:
        require_stage_maps(network, config.windows)
    proposer = proposer or Proposer(config.proposals)
    plan = _plan(config, len(examples), len(positives_only), is_tuned)
    with whole_job("Fitting", plan):
        data = prepare_training_set(
            examples,
            classes,
            network,
            config.windows,
            proposer,
            positives_only,
            mirror=config.mirrors,
        )
        report_recall(data, config.proposals.method)
        hidden = fine_tune(data, hidden, config.fine_tuning, config.seed) if is_tuned else hidden
        first = _on_layers(data, hidden[:depth], config)
        if not config.last_stage.windows:
            return first
        own, tuning = config.for_last_stage(), config.last_stage.fine_tuning
        tuned = tune_last_stage(data, own.windows, tuning, config.seed) if tuning.steps else network
        # Unreadable images have been reported.
        readable = {id(image.source) for image in data.images}
        examples, positives_only = (
            [each for each in group if id(each.image) in readable]
            for group in (examples, positives_only)
        )
        shortlister = _Shortlister(first, proposer)
        shortlists = prepare_training_set(
            examples, classes, tuned, own.windows, shortlister, positives_only, title=SHORTLISTING
        )
        return replace(first, second=_on_layers(shortlists, (), own))


def _on_layers(
    data: TrainingSet, hidden: tuple[Linear, ...], config: DetectorConfig
) -> PaperDetector:
    svms = _stage(
        "SVMs",
        (data.digest, weights_digest(as_arrays(hidden)), config.svm, config.seed),
        lambda: fit_svms(data, hidden, config.svm, config.seed),
    )
    still = np.zeros((data.extractor.width, 4 * len(data.classes)), np.float32)
    regressors = Linear(still, still[0])
    if config.regression.enabled:
        regressors = _stage(
            "regressors",
            (data.digest, config.regression, config.seed),
            lambda: fit_regressors(data, config.regression, config.seed),
        )
    return PaperDetector(data.extractor.network, data.classes, config, hidden, svms, regressors)
