"""Gram matrices for many kinds of features at once, which share the work of their common levels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from spp_jax.classify.transfer.features import FeatureSpec, StoredFeatures, store_features
from spp_jax.classify.transfer.svm import gram_matrices
from spp_jax.data.images.decoding import ImageSource, succeeded
from spp_jax.models.network import Network
from spp_jax.ops.bins import Grid, as_grids
from spp_jax.shapes import Float, Host

Gram: TypeAlias = "Float[Host, 'N N']"
# The one part of a layer that is not pooled.
_WHOLE = (1, 1)


def _unit(gram: Gram) -> Gram:
    """The Gram matrix of the same vectors at unit length."""
    inverse = 1 / np.sqrt(np.diagonal(gram) + 1e-20)
    return gram * inverse[:, None] * inverse[None]


def _parts(network: Network, spec: FeatureSpec) -> Iterator[tuple[FeatureSpec, tuple[Grid, ...]]]:
    """For each layer, a key that specs with other pyramids share, and this spec's levels."""
    for layer in spec.layers or (network.last_map,):
        is_pooled = bool(spec.levels) and layer not in network.vector_names
        key = replace(spec, layers=(layer,), levels=spec.levels and (1,), balance_levels=False)
        yield key, as_grids(spec.levels) if is_pooled else (_WHOLE,)


def _level_grams(store: StoredFeatures) -> dict[Grid, Gram]:
    ((_, grids),) = _parts(store.network, store.spec)
    return dict(zip(grids, gram_matrices(store, [a * b for a, b in grids]), strict=True))


def feature_grams(
    network: Network, images: Sequence[ImageSource], specs: Sequence[FeatureSpec]
) -> Iterator[Gram]:
    """The Gram matrix of each spec's features, in order. An unreadable image raises `InputError`.

    Inner products add up over a pyramid's levels, so each level is pooled and multiplied once.
    """
    parts = [list(_parts(network, spec)) for spec in specs]
    levels: dict[FeatureSpec, dict[Grid, None]] = {}
    for key, grids in (part for each in parts for part in each):
        levels.setdefault(key, {}).update(dict.fromkeys(grids))
    stored = [replace(key, levels=key.levels and tuple(grids)) for key, grids in levels.items()]
    stores, failures = store_features(network, images, stored)
    succeeded(failures.values())
    store_of, held = dict(zip(levels, stores, strict=True)), {}

    def of_layer(key: FeatureSpec, grids: Sequence[Grid], is_balanced: bool) -> Gram:
        if key not in held:
            held[key] = _level_grams(store_of[key])
        grams = (held[key][grid] for grid in grids)
        return _unit(np.asarray(sum(map(_unit, grams) if is_balanced else grams)))

    for done, (spec, own) in enumerate(zip(specs, parts, strict=True), start=1):
        gram = _unit(np.asarray(sum(of_layer(*part, spec.balance_levels) for part in own)))
        for key in set(held) - {key for later in parts[done:] for key, _ in later}:
            del held[key]
        yield gram
