"""Linear SVMs on a frozen network's features: a classifier from a folder of images."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.features import (
    FeatureSpec,
    features_of_usable,
)
from spp_jax.classify.transfer.likeness import Likeness, likeness_of
from spp_jax.classify.transfer.selection import (
    assess,
    best_scale,
    default_scales,
    default_specs,
    readable,
)
from spp_jax.data.dataset import Example
from spp_jax.data.fitness import require_classes_to_learn
from spp_jax.data.fitted import Seen
from spp_jax.data.image_lists import Images, for_one_or_each
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, report_skipped
from spp_jax.data.predictions import Prediction
from spp_jax.errors import require_positive
from spp_jax.models.storage.bundle import Bundle, saved_parts
from spp_jax.models.storage.saving import save_model
from spp_jax.ops.softmax import softmax
from spp_jax.progress import log
from spp_jax.settings import from_json
from spp_jax.shapes import Float, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network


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
            yield Prediction(softmax(self.sharpness * margins), self.classes, unfamiliar)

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
        save_model(path, "classifier", self.network, description, parts, overwrite=overwrite)


def restore_classifier(bundle: Bundle, network: Network) -> Classifier:
    saved, parts = bundle.description, saved_parts(bundle)
    spec, classes = from_json(FeatureSpec, saved["spec"]), tuple(saved["classes"])
    svms = parts["kernel"], parts["bias"], saved["sharpness"], saved["c"]
    likeness = None
    if "likeness.centres" in parts:  # Formats 1 and 2 have none.
        likeness = Likeness(parts["likeness.centres"], parts["likeness.least"])
    return Classifier(network, classes, spec, *svms, likeness, Seen.from_json(saved.get("seen")))


def fit_classifier(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    spec: FeatureSpec | Sequence[FeatureSpec] | None = None,
    *,
    scales: Sequence[int] | None = None,
    c: float | None = None,
) -> Classifier:
    """Choose the features and C by cross-validation on `examples`, then fit on all of them.

    Unreadable images are skipped with a warning.

    Args:
      network: The backbone, which stays as it is.
      examples: Labelled images, whose labels index `classes`.
      classes: The names of the classes.
      spec: The features, or several of one view to choose from. By default, the backbone's usual.
      scales: Short sides to choose from, on at most 400 images. Without them, `spec` keeps its own.
      c: The SVMs' cost. By default it is chosen from 1, 10 and 100.

    Example::

        dataset = open_dataset("pets")
        model = fit_classifier(spp_jax.load("dinov2-small"), dataset.examples, dataset.classes)
    """
    require_positive(c=c)
    require_classes_to_learn(examples, classes)
    specs = [spec] if isinstance(spec, FeatureSpec) else spec or default_specs(network)
    scales = scales or (default_scales(network) if spec is None else (specs[0].scale,))
    sized = [replace(specs[0], scale=scale) for scale in scales]
    scale = scales[0] if len(scales) == 1 else best_scale(network, examples, len(classes), sized, c)
    stores, labels, failures = readable(network, examples, [replace(s, scale=scale) for s in specs])
    report_skipped(failures, len(examples))
    assessed = (assess(store, labels, len(classes), c) for store in stores)
    best, store, gram = min(assessed, key=lambda each: each[0])
    for name, count in zip(classes, np.bincount(labels, minlength=len(classes)), strict=True):
        if count < 2:
            outcome = "is learnt from a single image" if count else "has no image to learn from"
            log.warning("The class %r %s", name, outcome)
    kernel, bias = svm.fit_linear_svms(store, svm.signs_of(labels, len(classes)), best.c, gram)
    needs_head = set(store.spec.layers) & set(network.fc_names)
    kept = network if needs_head else network.without_head()
    record = likeness_of(store, labels, len(classes)), Seen.of(examples)
    return Classifier(
        kept, tuple(classes), store.spec, kernel, bias, best.sharpness, best.c, *record
    )
