"""Choosing a classifier's features, scale and C by cross-validation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.calibration import fit_sigmoids, fit_softmax, rarity
from spp_jax.classify.transfer.choices import DEFAULT_SCALES
from spp_jax.classify.transfer.features import (
    FeatureSpec,
    StoredFeatures,
    require_usable,
    store_features,
)
from spp_jax.classify.transfer.targets import Goal, Targets, rarest_classes
from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.data.streaming.shared_shapes import of_commonest_shape
from spp_jax.errors import InputError
from spp_jax.metrics.label_answers import LabelAnswers, mean_of_known
from spp_jax.ops.bins import num_bins
from spp_jax.progress import log
from spp_jax.shapes import Bool, Float, Host, Int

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
    # Or the mAP, if images have several classes.
    accuracy: float
    c: float
    # As in `Softmax`.
    sharpness: float
    lift: float = 0.0
    # Of each class, or NaN.
    recalls: tuple[float, ...] = ()


def choose_c(
    gram: Float[Host, "N N"],
    labels: Int[Host, "N"],
    classes: int,
    choices: Sequence[float],
    is_balanced: bool = False,
    is_scored: Bool[Host, "N"] | None = None,
) -> Choice:
    """If `is_balanced`, every class has the same weight in the loss and the accuracy."""
    counts = np.bincount(labels, minlength=classes)
    truth = labels if is_scored is None else labels[is_scored]
    scored = np.bincount(truth, minlength=classes)
    weights, rarities = np.ones(len(truth)), np.zeros(classes)
    if is_balanced:
        # A class's only image is scored by SVMs that know nothing of its class.
        weights, rarities = np.where(counts[truth] > 1, 1 / scored[truth], 1e-9), rarity(counts)

    def at(c: float) -> Choice:
        margins = svm.cross_validated_margins(gram, labels, classes, c, is_scored)
        loss, sharpness, lift = fit_softmax(margins, truth, weights, rarities)
        is_right = (sharpness * margins + lift * rarities[None]).argmax(axis=1) == truth
        recalls = np.bincount(truth, is_right, classes) / np.where(scored, scored, np.nan)
        accuracy = round(float(np.average(is_right, weights=weights)), 12)
        return Choice(loss, accuracy, c, sharpness, lift, tuple(recalls.tolist()))

    return min(map(at, choices))


def _choose(gram: Float[Host, "N N"], targets: Targets, c: float | None) -> Choice:
    goal, choices = targets.goal, [c] if c else svm.C_CHOICES
    if not goal.is_multi_label:
        count = len(goal.classes)
        return choose_c(gram, targets.labels, count, choices, goal.is_balanced, targets.is_scored)
    folds, signs = svm.folds_of(targets.labels, targets.is_scored), targets.signs[targets.is_scored]

    def at(c: float) -> Choice:
        margins = svm.fold_margins(gram, targets.signs, folds, c)
        loss = fit_sigmoids(margins, signs, targets.signs).loss(margins, signs)
        precisions = LabelAnswers(signs, margins, np.zeros(0)).average_precisions("voc07")
        return Choice(loss, mean_of_known(precisions) or 0.0, c, 1.0)

    return min(map(at, choices))


def readable(
    network: Network, examples: Sequence[Example], goal: Goal, specs: Sequence[FeatureSpec]
) -> tuple[list[StoredFeatures], Targets, list[UnreadableImageError]]:
    stores, failures = store_features(network, [example.image for example in examples], specs)
    targets = goal.targets([e for i, e in enumerate(examples) if i not in failures])
    if not (targets.signs != targets.signs[:1]).any():
        raise InputError("a classifier needs readable images of two classes; see spp inspect")
    return stores, targets, list(failures.values())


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


def _sample_for_scale(
    examples: Sequence[Example], goal: Goal, scales: Sequence[int]
) -> list[Example]:
    """Of the commonest shape if that leaves enough to tell apart: each scale compiles only once."""
    labels = rarest_classes(examples, len(goal.classes))
    surveyed = balanced_sample(labels, 10 * _MOST_FOR_SCALE)
    alike = surveyed[of_commonest_shape([examples[int(i)].image for i in surveyed], scales)]
    has_classes = len(set(labels[alike])) > max(1, len(set(labels[surveyed])) / 2)
    among = alike if has_classes and len(alike) >= _MOST_FOR_SCALE else surveyed
    return [examples[int(i)] for i in among[balanced_sample(labels[among], _MOST_FOR_SCALE)]]


def best_scale(
    network: Network,
    examples: Sequence[Example],
    goal: Goal,
    specs: Sequence[FeatureSpec],
    c: float | None,
) -> int:
    for spec in specs:
        require_usable(network, spec)
    is_sampled = len(examples) > _MOST_FOR_SCALE
    scales = [spec.scale for spec in specs]
    sample = _sample_for_scale(examples, goal, scales) if is_sampled else examples
    stores, targets, _ = readable(network, sample, goal, specs)
    choices = []
    for store in stores:
        choice = _choose(svm.gram_matrix(store), targets, c)
        message = "At scale %d, cross-validated %s on %d images is %.1f%%"
        log.info(message, store.spec.scale, targets.measure, len(store), 100 * choice.accuracy)
        choices.append(choice)
    limit = min(choices).loss * (1 + _SAMPLING_NOISE * is_sampled)
    as_good = (spec for spec, choice in zip(specs, choices, strict=True) if choice.loss <= limit)
    return min(spec.scale for spec in as_good)


def sample_for_c(labels: Int[Host, "N"]) -> Int[Host, "M"]:
    """At random, with more of each class that is short, unless that doubles the sample."""
    order = np.random.default_rng(0).permutation(len(labels))
    by_class = order[np.argsort(labels[order], kind="stable")]
    turns = np.arange(len(labels)) - np.searchsorted(labels[by_class], labels[by_class])
    more = np.union1d(order[:_MOST_FOR_C], by_class[turns < _LEAST_PER_SAMPLED_CLASS])
    return more if len(more) <= 2 * _MOST_FOR_C else np.sort(order[:_MOST_FOR_C])


class Assessed(NamedTuple):
    choice: Choice
    store: StoredFeatures
    targets: Targets
    # Of all the images, if they are few enough to be fitted with one.
    gram: Float[Host, "N N"] | None


def assess(
    store: StoredFeatures, targets: Targets, c: float | None, gram: Float[Host, "N N"] | None = None
) -> Assessed:
    if gram is None and len(store) <= svm.MOST_FOR_GRAM:
        gram = svm.gram_matrix(store)
    chosen = sample_for_c(targets.labels)
    part = svm.gram_matrix(store.part(chosen)) if gram is None else gram[np.ix_(chosen, chosen)]
    return Assessed(_choose(part, targets.part(chosen), c), store, targets, gram)


def best_of(candidates: Iterable[Assessed]) -> Assessed:
    return min(candidates, key=lambda each: each.choice)


def say_choice(assessed: Assessed) -> Assessed:
    choice, spec, measure = assessed.choice, assessed.store.spec, assessed.targets.measure
    message = "At scale %d, with %d bin(s) and C = %g, cross-validated %s is %.1f%%"
    bins = num_bins(spec.levels or (1,))
    log.info(message, spec.scale, bins, choice.c, measure, 100 * choice.accuracy)
    return assessed
