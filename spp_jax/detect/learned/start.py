"""The weights that fitting starts from: new ones, or another detector's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from spp_jax.data.dataset import class_indices
from spp_jax.detect.layers import Linear
from spp_jax.detect.learned.calibration import usual_calibration
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.edges import initial_edge_weights
from spp_jax.detect.learned.head import initial_weights
from spp_jax.detect.learned.inference import Parts, levels_of
from spp_jax.detect.learned.regions import feature_count
from spp_jax.shapes import AnyArray, Float, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network

# The whole rate would shake trained layers out of what they know.
_WARM_RATE = 0.25


def new_parts(
    network: Network,
    config: LearnedConfig,
    class_count: int,
    sample: Mapping[str, Float[Host, "B h w C"]] | None = None,
) -> Parts:
    """`sample` holds narrow maps, whose statistics standardise the proposer's inputs."""
    specs, levels = network.backbone.narrow_specs(), levels_of(network, config)
    sample = sample or {name: np.zeros((1, 1, 1, spec.channels)) for name, spec in specs.items()}
    random = np.random.default_rng(config.seed)
    head = initial_weights(levels, class_count, sample, random)
    kernel = np.zeros((feature_count(network, config.windows), class_count), np.float32)
    svms = Linear(kernel, np.full(class_count, -1, np.float32))
    edges = initial_edge_weights(levels[0], random, config.pixel_samples)
    return Parts(head | edges, svms, usual_calibration(config.context))


def shaped_like(config: LearnedConfig, other: LearnedConfig) -> LearnedConfig:
    """With the layers of `other`, mosaics that it has not seen, and no mirror if it had none."""
    mirror = config.mirror and other.mirror
    windows = replace(config.windows, pooling=other.windows.pooling)
    layers = replace(config, windows=windows, widths=other.widths, depths=other.depths)
    layers = replace(layers, patches=other.patches, pixel_samples=other.pixel_samples)
    return replace(layers, mirror=mirror, turns_done=other.turns.stop)


def rate_shares(classes: Sequence[str], old_classes: Sequence[str] | None) -> tuple[float, float]:
    """Of the learning rate, for the head and for its class layers. New classes need all of it."""
    if old_classes is None:
        return 1.0, 1.0
    return _WARM_RATE, _WARM_RATE if set(classes) <= set(old_classes) else 1.0


def warm_parts(new: Parts, classes: Sequence[str], old: Parts, old_classes: Sequence[str]) -> Parts:
    """All of `old`, but for the outputs of the classes that it lacks."""
    known = class_indices(classes, old_classes)

    def by_class(fresh: AnyArray, learnt: AnyArray) -> Host:
        return np.where(known >= 0, np.asarray(learnt)[..., known], fresh)

    head = {
        name: by_class(fresh, old.head[name]) if ".classes." in name else old.head[name]
        for name, fresh in new.head.items()
    }
    svms = Linear(
        by_class(new.svms.kernel, old.svms.kernel), by_class(new.svms.bias, old.svms.bias)
    )
    return Parts(head, svms, new.calibration)
