"""Predictions and error rates of networks and classifiers, alone or averaged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from spp_jax.classify.image_lists import image_list
from spp_jax.classify.inference import network_probabilities
from spp_jax.classify.transfer.classifier import Classifier
from spp_jax.classify.views import Views
from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, succeeded
from spp_jax.errors import InputError
from spp_jax.metrics.top_k import true_class_rank
from spp_jax.models.pretrained.imagenet import imagenet_classes
from spp_jax.progress import log, track, warn_once
from spp_jax.shapes import Float, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network

Model: TypeAlias = "Network | Classifier"


@dataclass(frozen=True)
class ErrorRates:
    """Fractions of all `images`. An unreadable one counts as an error."""

    top1_error: float
    top5_error: float
    images: int
    unreadable: tuple[str, ...] = ()


def _as_list(models: Model | Sequence[Model]) -> list[Model]:
    models = list(models) if isinstance(models, Sequence) else [models]
    if len({model.classes for model in models}) != 1:
        raise InputError("models can be averaged only if they have the same classes")
    return models


def predict_each(
    models: Model | Sequence[Model], images: Sequence[ImageSource], views: Views | None = None
) -> Iterator[Float[Host, "K"] | UnreadableImageError]:
    def stream(model: Model) -> Iterator[np.ndarray | UnreadableImageError]:
        if not isinstance(model, Classifier):
            return network_probabilities(model, images, views or "crop")
        if views is not None:
            raise InputError(
                "--views is for networks: a classifier keeps the view it was fitted on"
            )
        return model.probabilities(images)

    for results in zip(*map(stream, _as_list(models)), strict=True):
        failures = [result for result in results if isinstance(result, UnreadableImageError)]
        yield failures[0] if failures else np.mean(succeeded(results), axis=0)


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
    rows = succeeded(predict_each(models, images, views))
    return np.array(rows, np.float32).reshape(len(images), len(_as_list(models)[0].classes))


def _model_labels(known: Sequence[str], classes: Sequence[str]) -> list[int]:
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
    if not len(examples):
        raise InputError("examples is empty")
    labels = _model_labels(_as_list(models)[0].classes, classes)
    images, truths = zip(*((e.image, labels[e.label]) for e in examples), strict=True)
    results = track(predict_each(models, images, views), "evaluating", len(images))
    ranks, unreadable = [], []
    for truth, result in zip(truths, results, strict=True):
        if isinstance(result, UnreadableImageError):
            log.warning("%s; counted as an error", result)
            unreadable.append(str(result))
        else:
            ranks.append(int(true_class_rank(result[None], np.array([truth]))[0]))
    top1, top5 = (1 - sum(rank < k for rank in ranks) / len(images) for k in (1, 5))
    return ErrorRates(top1, top5, len(images), tuple(unreadable))
