"""Linear SVMs on a network's features: a classifier from a folder of images."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spp_jax.classify.transfer.features import FeatureSpec, features_of_usable
from spp_jax.classify.transfer.likeness import Likeness
from spp_jax.data.fitted import Seen
from spp_jax.data.image_lists import Images, for_one_or_each
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError
from spp_jax.data.predictions import Prediction
from spp_jax.errors import InputError
from spp_jax.models.storage.bundle import Bundle, saved_parts
from spp_jax.models.storage.saving import save_model
from spp_jax.ops.softmax import sigmoid, softmax
from spp_jax.settings import from_json
from spp_jax.shapes import Float, Host

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spp_jax.models.network import Network


def _as_thresholds(given: ArrayLike, count: int) -> Float[Host, "K"]:
    with suppress(TypeError, ValueError):
        thresholds = np.broadcast_to(np.asarray(given, np.float32), count).copy()
        if ((thresholds >= 0) & (thresholds <= 1)).all():
            return thresholds
    raise InputError(
        f"thresholds must be a probability from 0 to 1, or one for each of the {count} classes "
        f"in their order; got {given!r}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Classifier:
    network: Network
    classes: tuple[str, ...]
    spec: FeatureSpec
    kernel: Float[Host, "D K"]
    bias: Float[Host, "K"]
    # Scores are `softmax(sharpness * margins)`, calibrated on held-out training images.
    sharpness: float
    c: float
    likeness: Likeness | None = None
    seen: Seen = Seen()
    # If an image may have several classes: each has a sigmoid, and is given from this probability.
    thresholds: Float[Host, "K"] | None = None

    def __post_init__(self) -> None:
        if self.thresholds is None:
            return
        if self.likeness is not None:
            raise InputError(
                "this classifier gives an image one class, and takes no thresholds; "
                "fit it with --labels several"
            )
        object.__setattr__(self, "thresholds", _as_thresholds(self.thresholds, len(self.classes)))

    def __repr__(self) -> str:
        return f"Classifier(classes={self.classes})"

    def predictions(
        self, images: Sequence[ImageSource]
    ) -> Iterator[Prediction | UnreadableImageError]:
        for result in features_of_usable(self.network, images, [self.spec]):
            if isinstance(result, UnreadableImageError):
                yield result
                continue
            features = result[0].astype(np.float32)
            # einsum stays on this thread; BLAS would fight XLA for the cores.
            margins = np.einsum("d,dk->k", features, self.kernel) + self.bias
            unfamiliar = self.likeness is not None and self.likeness.is_unfamiliar(features)
            chances = (softmax if self.thresholds is None else sigmoid)(self.sharpness * margins)
            yield Prediction(chances, self.classes, unfamiliar, self.thresholds)

    def probabilities(
        self, images: Sequence[ImageSource]
    ) -> Iterator[Float[Host, "K"] | UnreadableImageError]:
        for each in self.predictions(images):
            yield each if isinstance(each, UnreadableImageError) else each.probabilities

    def predict(self, images: Images) -> Prediction | list[Prediction]:
        """The class of a path, a uint8 RGB array or a Pillow image, or of each in a list.

        Example::

            print(spp_jax.load("pet-model").predict("photo.jpg").class_name)
        """
        return for_one_or_each(self.predictions, images)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        description = {name: getattr(self, name) for name in ("classes", "spec", "sharpness", "c")}
        description["seen"] = self.seen.as_json()
        parts = {"kernel": self.kernel, "bias": self.bias, "likeness": self.likeness}
        parts["thresholds"] = self.thresholds
        save_model(path, "classifier", self.network, description, parts, overwrite=overwrite)


def restore_classifier(bundle: Bundle, network: Network) -> Classifier:
    saved, parts = bundle.description, saved_parts(bundle)
    spec, classes = from_json(FeatureSpec, saved["spec"]), tuple(saved["classes"])
    svms = parts["kernel"], parts["bias"], saved["sharpness"], saved["c"]
    likeness = None
    if "likeness.centres" in parts:  # Formats 1 and 2 have none.
        likeness = Likeness(parts["likeness.centres"], parts["likeness.least"])
    seen = Seen.from_json(saved.get("seen"))
    return Classifier(network, classes, spec, *svms, likeness, seen, parts.get("thresholds"))
