"""Predictions and error rates of networks and classifiers, alone or averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spp_jax.classify.predictions import Model, as_models, each_prediction, is_multi_label
from spp_jax.classify.views import Views
from spp_jax.data.dataset import Example
from spp_jax.data.image_lists import image_list
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, succeeded
from spp_jax.errors import InputError
from spp_jax.metrics.answers import Answers
from spp_jax.metrics.tallies import NOTHING
from spp_jax.metrics.top_k import UNRANKED, true_class_rank
from spp_jax.models.pretrained.imagenet import imagenet_classes
from spp_jax.progress import log, track, warn_once
from spp_jax.shapes import Float, Host

_NO_ANSWER = NOTHING, 0.0, 0.0, UNRANKED


@dataclass(frozen=True)
class ErrorRates:
    """Fractions of all `images`. An unreadable one counts as an error."""

    top1_error: float
    top5_error: float
    images: int
    unreadable: tuple[str, ...] = ()


@dataclass(frozen=True)
class Examination:
    """A model's answers, whose labels index `classes`: the dataset's, then the model's others."""

    answers: Answers
    classes: tuple[str, ...]
    # For people: with the model's name for the class too, where the dataset has a WordNet id.
    titles: tuple[str, ...]
    unreadable: tuple[str, ...]

    @property
    def rates(self) -> ErrorRates:
        answers = self.answers
        return ErrorRates(answers.error(1), answers.error(5), len(answers.truth), self.unreadable)


def predict(
    models: Model | Sequence[Model], images: Sequence[ImageSource], views: Views | None = None
) -> Float[Host, "N K"]:
    """Class probabilities, averaged over the models and over a network's `views`.

    Args:
      models: A network or a classifier, or several that have the same classes.
      images: A list of paths, uint8 arrays or Pillow images, of any sizes.
      views: For networks: "crop" (the default), "10-crop", "full", "10-map" or "multi-scale".

    Returns:
      A row for each image, in the order of the model's `classes`. An unreadable image raises
      `InputError`.

    Example::

        network = spp_jax.load("efficientnet-lite0")
        (scores,) = predict(network, ["cat.jpg"], "full")
        print(network.classes[scores.argmax()])
    """
    images = image_list(images)
    rows = [each.probabilities for each in succeeded(each_prediction(models, images, views))]
    return np.array(rows, np.float32).reshape(len(images), len(as_models(models)[0].classes))


def model_labels(known: Sequence[str], classes: Sequence[str]) -> list[int]:
    """The model's index of each of a dataset's classes, or -1."""
    indices = {name: index for index, name in enumerate(known)}
    if tuple(known) == tuple(imagenet_classes().values()):
        indices |= {wordnet_id: index for index, wordnet_id in enumerate(imagenet_classes())}
    labels = [indices.get(name, -1) for name in classes]
    unknown = [name for name in classes if name not in indices]
    if len(unknown) == len(classes):
        raise InputError(f"the model knows none of the dataset's classes, such as {unknown[0]!r}")
    if unknown:
        warn_once(f"The model does not know the classes {unknown[:9]}; they count as errors")
    return labels


def _answer(chances: Float[Host, "K"], label: int) -> tuple[int, float, float, int]:
    """The best class, its probability, and the probability and the rank of the class `label`."""
    if np.isnan(chances).any():
        return _NO_ANSWER
    rank = int(true_class_rank(chances[None], np.array([label]))[0])
    return int(chances.argmax()), chances.max(), chances[label] if label >= 0 else 0.0, rank


def examine(
    models: Model | Sequence[Model],
    examples: Sequence[Example],
    classes: Sequence[str],
    views: Views | None = None,
) -> Examination:
    """`evaluate`, with the answer to each image."""
    if not len(examples):
        raise InputError("examples is empty")
    if is_multi_label(as_models(models)[0]):
        raise InputError("a multi-label classifier has no top-1 error; use evaluate_labels")
    if unlabelled := next((each for each in examples if each.label < 0), None):
        raise InputError(f"{unlabelled.name} has no single class, which this model needs")
    known = as_models(models)[0].classes
    labels = model_labels(known, classes)
    images, truths = zip(*((example.image, example.label) for example in examples), strict=True)
    results = track(each_prediction(models, images, views), "evaluating", len(images))
    rows, unreadable = [], []
    for truth, result in zip(truths, results, strict=True):
        if isinstance(result, UnreadableImageError):
            log.warning("%s; counted as an error", result)
            unreadable.append(str(result))
            rows.append(_NO_ANSWER)
        else:
            rows.append(_answer(result.probabilities, labels[truth]))
    best, confidence, truth_confidence, ranks = map(np.array, zip(*rows, strict=True))
    others = sorted(set(best.tolist()) - {NOTHING, *labels})
    places = {label: place for place, label in enumerate([*labels, *others])} | {NOTHING: NOTHING}
    given = np.where(ranks == 0, truths, [places[label] for label in best.tolist()])
    titles = (
        name if label < 0 or known[label] == name else f"{known[label]} ({name})"
        for name, label in zip(classes, labels, strict=True)
    )
    more = [known[label] for label in others]
    answers = Answers(np.array(truths), given, confidence, truth_confidence, ranks)
    return Examination(answers, (*classes, *more), (*titles, *more), tuple(unreadable))


def evaluate(
    models: Model | Sequence[Model],
    examples: Sequence[Example],
    classes: Sequence[str],
    views: Views | None = None,
) -> ErrorRates:
    """Top-1 and top-5 error. An unreadable image counts as an error.

    Args:
      models: As in `predict`.
      examples: Labelled images, such as `dataset.for_evaluation()`.
      classes: What their labels index. These are matched to the model's classes by name.
      views: As in `predict`.

    Example::

        dataset = open_dataset("pets")
        rates = evaluate(spp_jax.load("runs/pets"), dataset.split("val"), dataset.classes, "full")
        print(rates.top1_error)
    """
    return examine(models, examples, classes, views).rates
