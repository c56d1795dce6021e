"""Fitting a classifier: choosing its features, perhaps tuning them, and solving its SVMs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, get_args

from spp_jax.classify.transfer.choices import ClassWeights, FineTuning
from spp_jax.classify.transfer.classifier import Classifier
from spp_jax.classify.transfer.features import FeatureSpec
from spp_jax.classify.transfer.feedback import report_classes
from spp_jax.classify.transfer.guarding import fine_tuned, trained_spec
from spp_jax.classify.transfer.likeness import likeness_of
from spp_jax.classify.transfer.selection import (
    Assessed,
    assess,
    best_of,
    best_scale,
    default_scales,
    default_specs,
    readable,
    say_choice,
)
from spp_jax.classify.transfer.solving import solve
from spp_jax.classify.transfer.targets import Goal
from spp_jax.data.dataset import Example
from spp_jax.data.fitness import has_label_sets, require_classes_to_learn
from spp_jax.data.fitted import Seen
from spp_jax.data.images.decoding import hashing_files_once, report_skipped
from spp_jax.errors import require_bare_network, require_choice, require_positive

if TYPE_CHECKING:
    from spp_jax.models.network import Network


def _classifier(assessed: Assessed, seen: Seen) -> Classifier:
    choice, store, targets, gram = assessed
    kernel, bias, sharpness, thresholds, scores = solve(assessed)
    report_classes(targets, scores)
    network, classes = store.network, targets.goal.classes
    needs_head = set(store.spec.layers) & set(network.fc_names)
    kept = network if needs_head else network.without_head()
    # With thresholds, an image of no class gets none.
    is_single = thresholds is None
    likeness = likeness_of(store, targets.labels, len(classes), gram) if is_single else None
    svms = kernel, bias, sharpness, choice.c
    return Classifier(kept, classes, store.spec, *svms, likeness, seen, thresholds)


@hashing_files_once()
def fit_classifier(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    spec: FeatureSpec | Sequence[FeatureSpec] | None = None,
    *,
    scales: Sequence[int] | None = None,
    c: float | None = None,
    class_weights: ClassWeights = "equal",
    fine_tune: FineTuning | bool = False,
) -> Classifier:
    """Choose the features and C by cross-validation on `examples`, then fit on all of them.

    Unreadable images are skipped with a warning.

    Args:
      network: The backbone, which is never changed in place.
      examples: Labelled images, whose labels index `classes`. If they have `labels` or `objects`,
        the classifier gives an image any number of classes, each by a threshold of its own.
      classes: The names of the classes.
      spec: The features, or several of one view to choose from. By default, the backbone's usual.
      scales: Short sides to choose from, on at most 400 images. Without them, `spec` keeps its own.
      c: The SVMs' cost. By default it is chosen from 1, 10 and 100.
      class_weights: With one class to an image: take the classes to be equally likely, or with
        "natural" as likely as they are among `examples`.
      fine_tune: Train a copy of the backbone too, and use it unless it does worse on a fifth of
        the images, which it is not shown.

    Example::

        dataset = open_dataset("pets")
        model = fit_classifier(spp_jax.load("dinov2-small"), dataset.examples, dataset.classes)
    """
    require_bare_network(network)
    require_positive(c=c)
    require_choice("class_weights", class_weights, get_args(ClassWeights))
    require_classes_to_learn(examples, classes)
    goal = Goal(tuple(classes), has_label_sets(examples), class_weights == "equal")
    specs = [spec] if isinstance(spec, FeatureSpec) else spec or default_specs(network)
    scales = scales or (default_scales(network) if spec is None else (specs[0].scale,))
    sized = [replace(specs[0], scale=scale) for scale in scales]
    scale = scales[0] if len(scales) == 1 else best_scale(network, examples, goal, sized, c)
    specs = [replace(each, scale=scale) for each in specs]
    trained = [trained_spec(network, specs[0])] if fine_tune else []
    stores, targets, failures = readable(network, examples, goal, specs + trained)
    report_skipped(failures, len(examples))
    best = best_of(say_choice(assess(store, targets, c)) for store in stores[: len(specs)])
    if fine_tune:
        config = fine_tune if isinstance(fine_tune, FineTuning) else FineTuning()
        best = fine_tuned(best, stores[-1], c, config)
    return _classifier(best, Seen.of(examples))
