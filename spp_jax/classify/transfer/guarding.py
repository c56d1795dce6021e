"""Fine-tuning that is kept only if it beats the frozen backbone on images that it never saw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from spp_jax.classify.transfer.choices import FineTuning
from spp_jax.classify.transfer.features import FeatureSpec, StoredFeatures, store_features
from spp_jax.classify.transfer.selection import Assessed, Choice, assess, best_of, default_specs
from spp_jax.classify.transfer.solving import solve
from spp_jax.classify.transfer.targets import Targets
from spp_jax.data.fitted import held_back
from spp_jax.data.images.decoding import succeeded
from spp_jax.errors import InputError
from spp_jax.progress import log
from spp_jax.shapes import Bool, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network

_CHECKED_SHARE, _FEW_TO_CHECK = 0.2, 50
# Chance moves the log loss by about this share.
_LOSS_NOISE = 0.05


def trained_spec(network: Network, spec: FeatureSpec) -> FeatureSpec:
    """What the backbone is trained to give. A layer on a pyramid would learn in its place."""
    layers = (*network.backbone.vector_widths(), network.last_map)
    return replace(spec, layers=layers, levels=(1,), reduction="mean", balance_levels=True)


def images_to_check(keys: Sequence[str], targets: Targets) -> Bool[Host, "N"]:
    """A share of each class, and every copy of those."""
    # Backwards, so as not to be the images that --hold-out would take next.
    names = [key[::-1].encode() for key in keys]
    held = held_back(names, (np.flatnonzero(row > 0) for row in targets.signs), _CHECKED_SHARE)
    is_checked = np.array([name in held for name in names])
    if not (targets.signs[is_checked] > 0).any():
        raise InputError(
            f"--fine-tune checks its result on a fifth of the images, and {len(keys)} are too few"
        )
    return is_checked


def is_no_worse(tuned: Choice, frozen: Choice) -> bool:
    return tuned.accuracy >= frozen.accuracy and tuned.loss <= frozen.loss * (1 + _LOSS_NOISE)


def _candidates(frozen: StoredFeatures, trained: FeatureSpec) -> list[FeatureSpec]:
    """Features that the user chose stay as they are."""
    spec = frozen.spec
    usual = [replace(s, view=spec.view, scale=spec.scale) for s in default_specs(frozen.network)]
    return list(dict.fromkeys([spec, trained])) if spec in usual else [spec]


def fine_tuned(
    frozen: Assessed, trained: StoredFeatures, c: float | None, config: FineTuning
) -> Assessed:
    """The better of `frozen` and the same fit on a tuned backbone. `trained` has `trained_spec`."""
    from spp_jax.classify.transfer.tuning import tuned_network  # Only this needs optax.

    is_checked = images_to_check(trained.keys, frozen.targets)
    rows, count = np.flatnonzero(~is_checked), int(is_checked.sum())
    log.info("Fine-tuning on %d images, and keeping %d to check the result", len(rows), count)
    if count < _FEW_TO_CHECK:
        log.warning("With so few images, the check and the probabilities rest much on chance")
    store, targets = trained.part(rows), frozen.targets.part(rows)
    network = tuned_network(store, targets, solve(assess(store, targets, c)), config)
    if network is None:
        log.warning("Fine-tuning diverged, so the backbone stays frozen; lower --learning-rate")
        return frozen
    stores, failures = store_features(
        network, trained.images, _candidates(frozen.store, store.spec)
    )
    succeeded(failures.values())
    checked = frozen.targets.scoring(is_checked)
    before = assess(frozen.store, checked, c, frozen.gram).choice
    tuned = best_of(assess(each, checked, c) for each in stores)
    after = tuned.choice
    outcome = (
        f"On those {count} images, fine-tuning takes the {checked.measure} from "
        f"{before.accuracy:.1%} to {after.accuracy:.1%}, and the log loss from {before.loss:.3f} "
        f"to {after.loss:.3f}"
    )
    if is_no_worse(after, before):
        log.info("%s", outcome)
        return tuned
    log.warning("%s. That is no gain, so the backbone stays frozen", outcome)
    return frozen
