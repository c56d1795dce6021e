"""Linear SVMs on a frozen network's features: a classifier from a folder of images."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.choices import DEFAULT_SCALES
from spp_jax.classify.transfer.features import (
    FeatureSpec,
    StoredFeatures,
    compute_features,
    store_features,
)
from spp_jax.data.dataset import Example
from spp_jax.data.fitness import require_classes_to_learn
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, report_skipped
from spp_jax.errors import InputError, require_positive
from spp_jax.models.bundle import Bundle
from spp_jax.models.network import Network
from spp_jax.models.restoring import saved_parts
from spp_jax.models.saving import save_model
from spp_jax.ops.softmax import softmax
from spp_jax.progress import log
from spp_jax.settings import from_json
from spp_jax.shapes import Float, Host, Int

# C and the scale are chosen on a sample of at most this many training images.
_MOST_FOR_CHOOSING = 3_000


@dataclass(frozen=True, eq=False)
class Classifier:
    network: Network
    classes: tuple[str, ...]
    spec: FeatureSpec
    kernel: Float[Host, "D K"]
    bias: Float[Host, "K"]
    # Scores are `softmax(sharpness * margins)`, calibrated on held-out training images.
    sharpness: float
    c: float

    def probabilities(
        self, images: Sequence[ImageSource]
    ) -> Iterator[Float[Host, "K"] | UnreadableImageError]:
        for result in compute_features(self.network, images, [self.spec]):
            if isinstance(result, UnreadableImageError):
                yield result
            else:
                # einsum stays on this thread; BLAS would fight XLA for the cores.
                margins = np.einsum("d,dk->k", result[0].astype(np.float32), self.kernel)
                yield softmax(self.sharpness * (margins + self.bias))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        description = {name: getattr(self, name) for name in ("classes", "spec", "sharpness", "c")}
        parts = {"kernel": self.kernel, "bias": self.bias}
        save_model(path, "classifier", self.network, description, parts, overwrite=overwrite)


def restore_classifier(bundle: Bundle, network: Network) -> Classifier:
    saved, parts = bundle.description, saved_parts(bundle)
    spec, classes = from_json(FeatureSpec, saved["spec"]), tuple(saved["classes"])
    return Classifier(
        network, classes, spec, parts["kernel"], parts["bias"], saved["sharpness"], saved["c"]
    )


def default_spec(network: Network) -> FeatureSpec:
    return FeatureSpec(network.fine_and_last_maps, balance_levels=True)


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

    def assess(c: float) -> Choice:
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

    return min(map(assess, choices))


def _readable(
    network: Network, examples: Sequence[Example], specs: Sequence[FeatureSpec]
) -> tuple[list[StoredFeatures], Int[Host, "N"], list[UnreadableImageError]]:
    stores, failures = store_features(network, [example.image for example in examples], specs)
    labels = np.array([e.label for i, e in enumerate(examples) if i not in failures], int)
    if len(set(labels)) < 2:
        raise InputError("a classifier needs readable images of two classes; see spp inspect")
    return stores, labels, list(failures.values())


def fit_classifier(
    network: Network,
    examples: Sequence[Example],
    classes: Sequence[str],
    spec: FeatureSpec | None = None,
    *,
    scales: Sequence[int] | None = None,
    c: float | None = None,
) -> Classifier:
    """Choose C and one of `scales` by cross-validation on `examples`, then fit on all of them.

    Without `scales`, a given `spec` keeps its own. Unreadable images are skipped with a warning.
    """
    require_positive(c=c)
    require_classes_to_learn(examples, classes)
    scales = scales or (DEFAULT_SCALES if spec is None else (spec.scale,))
    specs = [replace(spec or default_spec(network), scale=scale) for scale in scales]
    chosen = np.sort(np.random.default_rng(0).permutation(len(examples))[:_MOST_FOR_CHOOSING])
    stores, labels, _ = _readable(network, [examples[int(index)] for index in chosen], specs)
    choices, grams = [], [svm.gram_matrix(store) for store in stores]
    for store, gram in zip(stores, grams, strict=True):
        choice = choose_c(gram, labels, len(classes), [c] if c else svm.C_CHOICES)
        message = "At scale %d and C = %g, cross-validated accuracy is %.1f%%"
        log.info(message, store.spec.scale, choice.c, 100 * choice.accuracy)
        choices.append(choice)
    best = min(choices)
    (store,), labels, failures = _readable(network, examples, [specs[choices.index(best)]])
    report_skipped(failures, len(examples))
    for name, count in zip(classes, np.bincount(labels, minlength=len(classes)), strict=True):
        if count < 2:
            outcome = "is learnt from a single image" if count else "has no image to learn from"
            log.warning("The class %r %s", name, outcome)
    # A very thin image can be usable at this scale and have been left out at a larger one.
    known = grams[choices.index(best)] if store.keys == stores[0].keys else None
    kernel, bias = svm.fit_linear_svms(store, svm.signs_of(labels, len(classes)), best.c, known)
    needs_head = set(store.spec.layers) & set(network.fc_names)
    kept = network if needs_head else network.without_head()
    return Classifier(kept, tuple(classes), store.spec, kernel, bias, best.sharpness, best.c)
