"""Fitting whichever detector the settings are for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from spp_jax.data.dataset import Example
from spp_jax.data.fitness import require_boxes_to_learn
from spp_jax.data.fitted import Seen
from spp_jax.detect.config import DetectorConfig
from spp_jax.detect.interface import BaseDetector, WindowSource
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.fitting import fit_learned
from spp_jax.detect.paper.detector import PaperDetector
from spp_jax.detect.paper.fitting import fit_paper
from spp_jax.detect.presets import preset_config
from spp_jax.errors import InputError, require_bare_network
from spp_jax.models.network import Network


def require_start(model: object, name: str) -> LearnedDetector:
    if not isinstance(model, LearnedDetector):
        raise InputError(f"{name} must be a detector of the learned preset")
    return model


def fit_detector(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    config: DetectorConfig | LearnedConfig | None = None,
    *,
    proposer: WindowSource | None = None,
    positives_only: Sequence[Example] = (),
    start_from: BaseDetector | None = None,
) -> PaperDetector | LearnedDetector:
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
    require_bare_network(network)
    require_boxes_to_learn(examples)
    is_classic = proposer is not None or len(positives_only) > 0
    config = config or preset_config("small-data" if is_classic else "learned", network, examples)
    if isinstance(config, LearnedConfig):
        if is_classic:
            raise InputError("proposer and positives_only are not for the learned preset")
        start = None if start_from is None else require_start(start_from, "start_from")
        fitted = fit_learned(network, examples, classes, config, start)
        earlier = start.seen.fitted if start else frozenset()
        return replace(fitted, seen=Seen(Seen.of(examples).fitted | earlier))
    if start_from is not None:
        raise InputError("start_from is for the learned preset")
    detector = fit_paper(network, examples, classes, config, proposer, positives_only)
    return replace(detector, seen=Seen.of([*examples, *positives_only]))
