"""The stages of detector training, in order. Finished ones are kept in the cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.data.dataset import Example
from spp_jax.data.fitness import require_boxes_to_learn
from spp_jax.detect.config import SVM_LAYERS, DetectorConfig, WindowConfig
from spp_jax.detect.layers import Linear, as_arrays, from_arrays, hidden_layers
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.fitting import fit_learned
from spp_jax.detect.paper.detector import Detector
from spp_jax.detect.paper.finetune import fine_tune
from spp_jax.detect.paper.proposer import Proposer
from spp_jax.detect.paper.regression import fit_regressors
from spp_jax.detect.paper.svm import fit_svms
from spp_jax.detect.paper.training_set import prepare_training_set, report_recall
from spp_jax.detect.presets import preset_config
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.models.weights import weights_digest
from spp_jax.ops.bins import as_grids
from spp_jax.progress import log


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


def require_start(model: object, name: str) -> LearnedDetector:
    if not isinstance(model, LearnedDetector):
        raise InputError(f"{name} must be a detector of the learned preset")
    return model


def fit_detector(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    config: DetectorConfig | None = None,
    *,
    proposer: Proposer | None = None,
    positives_only: Sequence[Example] = (),
    start_from: Detector | None = None,
) -> Detector:
    """Train a detector. Progress is kept in the cache, and a second call continues from there.

    Args:
      network: The backbone.
      examples: Images with boxes, whose labels index `classes`.
      classes: The names of the classes.
      config: By default the "learned" preset, or "small-data" if one of the next two is given.
      proposer: Replaces the config's, for training only.
      positives_only: Images whose boxes are positives and that give no negatives (section 4.5).
      start_from: A learned detector on the same kind of backbone, whose weights are the start.

    Example::

        dataset, network = open_dataset("labelled"), spp_jax.load("efficientnet-lite0")
        detector = fit_detector(network, dataset.for_fitting(), dataset.classes)
        print(detector.detect("photo.jpg").records(detector.classes))
    """
    require_boxes_to_learn(examples)
    is_classic = proposer is not None or len(positives_only) > 0
    config = config or preset_config("small-data" if is_classic else "learned", network, examples)
    if isinstance(config, LearnedConfig):
        if is_classic:
            raise InputError("proposer and positives_only are not for the learned preset")
        start = None if start_from is None else require_start(start_from, "start_from")
        return fit_learned(network, examples, classes, config, start)
    if start_from is not None:
        raise InputError("start_from is for the learned preset")
    depth, hidden = SVM_LAYERS.index(config.svm.layer), own_layers(network, config.windows)
    is_tuned = depth > 0 and config.fine_tuning.steps > 0
    if depth > len(hidden or (config.fine_tuning.new_widths if is_tuned else ())):
        raise InputError(
            f"the network has no {config.svm.layer} for these features: train one with "
            "--fine-tune-steps, or take --layer pool5"
        )
    proposer = proposer or Proposer(config.proposals)
    data = prepare_training_set(
        examples, classes, network, config.windows, proposer, positives_only, mirror=config.mirrors
    )
    report_recall(data, config.proposals.method)
    if is_tuned:
        hidden = fine_tune(data, hidden, config.fine_tuning, config.seed)
    hidden = hidden[:depth]
    svms = _stage(
        "SVMs",
        (data.digest, weights_digest(as_arrays(hidden)), config.svm, config.seed),
        lambda: fit_svms(data, hidden, config.svm, config.seed),
    )
    still = np.zeros((data.extractor.width, 4 * len(classes)), np.float32)
    regressors = Linear(still, still[0])
    if config.regression.enabled:
        regressors = _stage(
            "regressors",
            (data.digest, config.regression, config.seed),
            lambda: fit_regressors(data, config.regression, config.seed),
        )
    return Detector(network.without_head(), tuple(classes), config, hidden, svms, regressors)
