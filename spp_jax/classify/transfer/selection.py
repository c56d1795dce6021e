"""Choosing a classifier's features, scale and C by cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.choices import DEFAULT_SCALES
from spp_jax.classify.transfer.features import (
    FeatureSpec,
    StoredFeatures,
    require_usable,
    store_features,
)
from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.data.streaming.shared_shapes import of_commonest_shape
from spp_jax.errors import InputError
from spp_jax.ops.bins import num_bins
from spp_jax.progress import log
from spp_jax.shapes import Float, Host, Int

if TYPE_CHECKING:
    from spp_jax.models.network import Network


# C and the scale are chosen on samples of at most so many training images.
_MOST_FOR_C, _MOST_FOR_SCALE = 3_000, 400
# On a sample, a larger scale must lower the loss by more than this share, which chance can do.
_SAMPLING_NOISE = 0.05
# Two for each fold of the cross-validation.
_LEAST_PER_SAMPLED_CLASS = 6
# A transformer's patch tokens already know the whole image, so their mean may do as well.
_TOKEN_PYRAMIDS = ((1,), (3, 2, 1))


def default_specs(network: Network) -> list[FeatureSpec]:
    """The features among which cross-validation chooses. One pass gives them all."""
    if not (tokens := tuple(network.backbone.vector_widths())):
        return [FeatureSpec(network.fine_and_last_maps, balance_levels=True)]
    layers = (*tokens, network.last_map)
    return [FeatureSpec(layers, levels, "mean", balance_levels=True) for levels in _TOKEN_PYRAMIDS]


def default_scales(network: Network) -> tuple[int, ...]:
    """Merely trying a larger scale would cost a transformer half as much time again."""
    return DEFAULT_SCALES[:1] if network.backbone.vector_widths() else DEFAULT_SCALES


class Choice(NamedTuple):
    """Ordered by cross-validated log loss, which separates settings that accuracy ties."""

    loss: float
    accuracy: float
    c: float
    sharpness: float


def choose_c(
    gram: Float[Host, "N N"], labels: Int[Host, "N"], classes: int, choices: Sequence[float]
) -> Choice:
    from scipy.optimize import minimize_scalar
    from scipy.special import log_softmax

    def at(c: float) -> Choice:
        margins = svm.cross_validated_margins(gram, labels, classes, c)

        def loss(sharpness: float) -> float:
            scores = log_softmax(sharpness * margins, axis=1)
            # As in Platt's scaling, a little doubt keeps a perfect fit from being certain.
            doubt = 1 / (len(labels) + 2)
            own = scores[np.arange(len(labels)), labels]
            return -float((1 - doubt) * own.mean() + doubt * scores.mean())

        best = minimize_scalar(loss, bounds=(1, 30), method="bounded")
        accuracy = float(np.mean(margins.argmax(axis=1) == labels))
        return Choice(float(best.fun), accuracy, c, float(best.x))

    return min(map(at, choices))


def readable(
    network: Network, examples: Sequence[Example], specs: Sequence[FeatureSpec]
) -> tuple[list[StoredFeatures], Int[Host, "N"], list[UnreadableImageError]]:
    stores, failures = store_features(network, [example.image for example in examples], specs)
    labels = np.array([e.label for i, e in enumerate(examples) if i not in failures], int)
    if len(set(labels)) < 2:
        raise InputError("a classifier needs readable images of two classes; see spp inspect")
    return stores, labels, list(failures.values())


def balanced_sample(labels: Int[Host, "N"], most: int) -> Int[Host, "M"]:
    """Indices that take from each class in turn, and from only some if there are too many."""
    if len(labels) <= most:
        return np.arange(len(labels))
    random = np.random.default_rng(0)
    members = [random.permutation(np.flatnonzero(labels == k)) for k in np.unique(labels)]
    # The stable sort keeps the shuffled order among classes that have enough images.
    shuffled = [members[index] for index in random.permutation(len(members))]
    shuffled.sort(key=lambda each: -min(len(each), _LEAST_PER_SAMPLED_CLASS))
    taken = shuffled[: most // _LEAST_PER_SAMPLED_CLASS]
    turns = np.concatenate([np.arange(len(each)) for each in taken])
    return np.sort(np.concatenate(taken)[np.argsort(turns, kind="stable")[:most]])


def _sample_for_scale(examples: Sequence[Example], scales: Sequence[int]) -> list[Example]:
    """Of the commonest shape if that leaves enough to tell apart: each scale compiles only once."""
    labels = np.array([example.label for example in examples])
    surveyed = balanced_sample(labels, 10 * _MOST_FOR_SCALE)
    alike = surveyed[of_commonest_shape([examples[int(i)].image for i in surveyed], scales)]
    has_classes = len(set(labels[alike])) > max(1, len(set(labels[surveyed])) / 2)
    among = alike if has_classes and len(alike) >= _MOST_FOR_SCALE else surveyed
    return [examples[int(i)] for i in among[balanced_sample(labels[among], _MOST_FOR_SCALE)]]


def best_scale(
    network: Network,
    examples: Sequence[Example],
    class_count: int,
    specs: Sequence[FeatureSpec],
    c: float | None,
) -> int:
    for spec in specs:
        require_usable(network, spec)
    is_sampled = len(examples) > _MOST_FOR_SCALE
    scales = [spec.scale for spec in specs]
    sample = _sample_for_scale(examples, scales) if is_sampled else examples
    stores, labels, _ = readable(network, sample, specs)
    choices = []
    for store in stores:
        choice = choose_c(svm.gram_matrix(store), labels, class_count, [c] if c else svm.C_CHOICES)
        message = "At scale %d, cross-validated accuracy on %d images is %.1f%%"
        log.info(message, store.spec.scale, len(labels), 100 * choice.accuracy)
        choices.append(choice)
    limit = min(choices).loss * (1 + _SAMPLING_NOISE * is_sampled)
    as_good = (spec for spec, choice in zip(specs, choices, strict=True) if choice.loss <= limit)
    return min(spec.scale for spec in as_good)


def assess(
    store: StoredFeatures, labels: Int[Host, "N"], class_count: int, c: float | None
) -> tuple[Choice, StoredFeatures, Float[Host, "N N"] | None]:
    """With the Gram matrix of all the images, if they are few enough to be fitted with one."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(labels))[:_MOST_FOR_C])
    whole = svm.gram_matrix(store) if len(store) <= svm.MOST_FOR_GRAM else None
    gram = svm.gram_matrix(store.part(chosen)) if whole is None else whole[np.ix_(chosen, chosen)]
    best = choose_c(gram, labels[chosen], class_count, [c] if c else svm.C_CHOICES)
    message = "At scale %d, with %d bin(s) and C = %g, cross-validated accuracy is %.1f%%"
    bins = num_bins(store.spec.levels or (1,))
    log.info(message, store.spec.scale, bins, best.c, 100 * best.accuracy)
    return best, store, whole
