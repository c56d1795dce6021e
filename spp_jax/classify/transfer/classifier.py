"""Linear SVMs on a frozen network's features: a classifier from a folder of images."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.choices import DEFAULT_SCALES
from spp_jax.classify.transfer.features import (
    FeatureSpec,
    StoredFeatures,
    features_of_usable,
    require_usable,
    store_features,
)
from spp_jax.classify.transfer.likeness import Likeness, likeness_of
from spp_jax.data.dataset import Example
from spp_jax.data.fitness import require_classes_to_learn
from spp_jax.data.fitted import Seen
from spp_jax.data.image_lists import Images, for_one_or_each
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, report_skipped
from spp_jax.data.predictions import Prediction
from spp_jax.data.streaming.shared_shapes import of_commonest_shape
from spp_jax.errors import InputError, require_positive
from spp_jax.models.storage.bundle import Bundle, saved_parts
from spp_jax.models.storage.saving import save_model
from spp_jax.ops.softmax import softmax
from spp_jax.progress import log
from spp_jax.settings import from_json
from spp_jax.shapes import Float, Host, Int

if TYPE_CHECKING:
    from spp_jax.models.network import Network

# C and the scale are chosen on samples of at most so many training images.
_MOST_FOR_C, _MOST_FOR_SCALE = 3_000, 400
# On a sample, a larger scale must lower the loss by more than this share, which chance can do.
_SAMPLING_NOISE = 0.05
# Two for each fold of the cross-validation.
_LEAST_PER_SAMPLED_CLASS = 6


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


def _best_scale(
    network: Network,
    examples: Sequence[Example],
    class_count: int,
    specs: Sequence[FeatureSpec],
    c: float | None,
) -> FeatureSpec:
    for spec in specs:
        require_usable(network, spec)
    is_sampled = len(examples) > _MOST_FOR_SCALE
    scales = [spec.scale for spec in specs]
    sample = _sample_for_scale(examples, scales) if is_sampled else examples
    stores, labels, _ = _readable(network, sample, specs)
    choices = []
    for store in stores:
        choice = choose_c(svm.gram_matrix(store), labels, class_count, [c] if c else svm.C_CHOICES)
        message = "At scale %d, cross-validated accuracy on %d images is %.1f%%"
        log.info(message, store.spec.scale, len(labels), 100 * choice.accuracy)
        choices.append(choice)
    limit = min(choices).loss * (1 + _SAMPLING_NOISE * is_sampled)
    as_good = (spec for spec, choice in zip(specs, choices, strict=True) if choice.loss <= limit)
    return min(as_good, key=lambda spec: spec.scale)


def _best_c(
    store: StoredFeatures, labels: Int[Host, "N"], class_count: int, c: float | None
) -> tuple[Choice, Float[Host, "N N"] | None]:
    """With the Gram matrix of all the images, if they are few enough to be fitted with one."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(labels))[:_MOST_FOR_C])
    whole = svm.gram_matrix(store) if len(store) <= svm.MOST_FOR_GRAM else None
    gram = svm.gram_matrix(store.part(chosen)) if whole is None else whole[np.ix_(chosen, chosen)]
    best = choose_c(gram, labels[chosen], class_count, [c] if c else svm.C_CHOICES)
    message = "At scale %d and C = %g, cross-validated accuracy is %.1f%%"
    log.info(message, store.spec.scale, best.c, 100 * best.accuracy)
    return best, whole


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

    The scale is chosen on at most 400 of them. Without `scales`, a given `spec` keeps its own.
    Unreadable images are skipped with a warning.
    """
    require_positive(c=c)
    require_classes_to_learn(examples, classes)
    scales = scales or (DEFAULT_SCALES if spec is None else (spec.scale,))
    specs = [replace(spec or default_spec(network), scale=scale) for scale in scales]
    spec = specs[0] if len(specs) == 1 else _best_scale(network, examples, len(classes), specs, c)
    (store,), labels, failures = _readable(network, examples, [spec])
    report_skipped(failures, len(examples))
    best, gram = _best_c(store, labels, len(classes), c)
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
