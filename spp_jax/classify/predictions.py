"""What networks and classifiers, alone or averaged, say of images."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import numpy as np

from spp_jax.classify.views import Views
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, succeeded
from spp_jax.data.predictions import Prediction
from spp_jax.errors import InputError
from spp_jax.shapes import Float, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network

Predictions: TypeAlias = Iterator[Prediction | UnreadableImageError]


@runtime_checkable
class Fitted(Protocol):
    """A model that keeps the view of an image that it was fitted on."""

    @property
    def classes(self) -> tuple[str, ...]: ...

    def predictions(self, images: Sequence[ImageSource]) -> Predictions: ...


Model: TypeAlias = "Network | Fitted"


def is_multi_label(model: object) -> bool:
    return getattr(model, "thresholds", None) is not None


def thresholds_of(models: Sequence[Model]) -> Float[Host, "K"] | None:
    """The mean of theirs, if they have any."""
    own = [getattr(model, "thresholds", None) for model in models]
    return None if own[0] is None else np.mean(np.array(own), axis=0)


def as_models(models: Model | Sequence[Model]) -> list[Model]:
    models = list(models) if isinstance(models, Sequence) else [models]
    if len({model.classes for model in models}) != 1:
        raise InputError("models can be averaged only if they have the same classes")
    if len({is_multi_label(model) for model in models}) != 1:
        raise InputError("a multi-label classifier can be averaged only with others of its kind")
    return models


def _of_one(model: Model, images: Sequence[ImageSource], views: Views | None) -> Predictions:
    if isinstance(model, Fitted):
        if views is not None:
            raise InputError(
                "--views is for networks: a classifier keeps the view it was fitted on"
            )
        return model.predictions(images)
    from spp_jax.classify.inference import network_probabilities  # An exported model needs no JAX.

    return (
        each if isinstance(each, UnreadableImageError) else Prediction(each, model.classes)
        for each in network_probabilities(model, images, views or "crop")
    )


def each_prediction(
    models: Model | Sequence[Model], images: Sequence[ImageSource], views: Views | None = None
) -> Predictions:
    """In order. An image is unfamiliar if it is so to every model."""
    thresholds = thresholds_of(models := as_models(models))
    for results in zip(*(_of_one(each, images, views) for each in models), strict=True):
        if failures := [each for each in results if isinstance(each, UnreadableImageError)]:
            yield failures[0]
        else:
            said = succeeded(results)
            mean = np.mean([each.probabilities for each in said], axis=0)
            yield Prediction(
                mean, said[0].classes, all(each.unfamiliar for each in said), thresholds
            )
