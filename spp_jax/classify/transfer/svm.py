"""One-against-rest linear SVMs on long feature vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spp_jax.parallel import parallel_map
from spp_jax.progress import track
from spp_jax.shapes import Bool, Float, Host, Int

# A Gram matrix solves exactly and fast, but grows with the square of the images.
MOST_FOR_GRAM = 8_000
C_CHOICES = (1.0, 10.0, 100.0)
_BLOCK_VALUES = 2**27
_FOLDS, _NO_FOLD = 3, -1
_SGD_PASSES, _SGD_BLOCK = 10, 512


def signs_of(labels: Int[Host, "N"], classes: int) -> Int[Host, "N K"]:
    """Targets are +1 and -1. A 0 leaves an image out of that class's SVM."""
    return np.where(labels[:, None] == np.arange(classes)[None], 1, -1).astype(np.int8)


def blocks_of(features: Any) -> list[slice]:
    """The short one comes first, since a Gram matrix reads the first most often."""
    size = max(1, _BLOCK_VALUES // features[:1].shape[1])
    return [slice(max(0, end - size), end) for end in range(len(features), 0, -size)][::-1]


def gram_matrix(features: Any) -> Float[Host, "N N"]:
    """All inner products of an array's or a store's rows, holding two blocks of them at a time."""
    return gram_matrices(features, [1])[0]


def gram_matrices(features: Any, shares: Sequence[int]) -> list[Float[Host, "N N"]]:
    """A `gram_matrix` for each run of columns. The runs' lengths are in proportion to `shares`."""
    cuts = np.cumsum(shares)[:-1] * (features[:1].shape[1] // sum(shares))
    grams = [np.empty((len(features), len(features)), np.float32) for _ in shares]
    blocks = blocks_of(features)

    # A function, so that the other block is freed before the next is read.
    def fill(rows: slice, mine: list[np.ndarray], others: slice) -> None:
        theirs = mine if others == rows else np.split(features[others], cuts, axis=1)
        for gram, left, right in zip(grams, mine, theirs, strict=True):
            gram[rows, others] = product = left @ right.T
            gram[others, rows] = product.T

    for done, rows in enumerate(
        track(blocks, "comparing the images", len(blocks), "blocks"), start=1
    ):
        mine = np.split(features[rows], cuts, axis=1)
        for others in blocks[:done]:
            fill(rows, mine, others)
    return grams


def solve_dual(
    gram: Float[Host, "N N"], signs: Int[Host, "N K"], c: float
) -> tuple[Float[Host, "N K"], Float[Host, "K"]]:
    """Coefficients and biases: new images score `their_gram @ coefficients + biases`."""
    import sklearn
    from sklearn.svm import SVC

    wide = np.ascontiguousarray(gram, np.float64)

    def solve(targets: np.ndarray) -> tuple[np.ndarray, float]:
        used, coefficients = np.flatnonzero(targets), np.zeros(len(targets), np.float32)
        if len(set(targets[used])) < 2:
            return coefficients, 1.0 if (targets > 0).any() else -1.0
        kernel = wide if len(used) == len(targets) else wide[np.ix_(used, used)]
        with sklearn.config_context(assume_finite=True):
            machine = SVC(C=c, kernel="precomputed").fit(kernel, targets[used])
        coefficients[used[machine.support_]] = machine.dual_coef_[0]
        return coefficients, float(machine.intercept_[0])

    coefficients, biases = zip(*parallel_map(solve, signs.T), strict=True)
    return np.stack(coefficients, axis=1), np.array(biases, np.float32)


def held_out_margins(
    gram: Float[Host, "N N"], signs: Int[Host, "N K"], train: Any, test: Any, c: float
) -> Float[Host, "M K"]:
    coefficients, biases = solve_dual(gram[np.ix_(train, train)], signs[train], c)
    return gram[np.ix_(test, train)] @ coefficients + biases


def folds_of(labels: Int[Host, "N"], is_scored: Bool[Host, "N"] | None = None) -> Int[Host, "N"]:
    """Stratified. An image that is not scored is in no fold, so every fold's SVMs learn from it."""
    order = np.random.default_rng(0).permutation(len(labels))
    order = order if is_scored is None else order[is_scored[order]]
    folds = np.full(len(labels), _NO_FOLD)
    folds[order[np.argsort(labels[order], kind="stable")]] = np.arange(len(order)) % _FOLDS
    return folds


def fold_margins(
    gram: Float[Host, "N N"], signs: Int[Host, "N K"], folds: Int[Host, "N"], c: float
) -> Float[Host, "M K"]:
    """For each image that is in a fold, its margins from SVMs that did not see it."""
    margins = np.zeros(signs.shape, np.float32)
    for fold in range(folds.max() + 1):
        train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        margins[test] = held_out_margins(gram, signs, train, test, c)
    return margins[folds != _NO_FOLD]


def cross_validated_margins(
    gram: Float[Host, "N N"],
    labels: Int[Host, "N"],
    classes: int,
    c: float,
    is_scored: Bool[Host, "N"] | None = None,
) -> Float[Host, "M K"]:
    """`fold_margins`, for images of one class each."""
    return fold_margins(gram, signs_of(labels, classes), folds_of(labels, is_scored), c)


def out_of_fold_margins(
    features: Any,
    signs: Int[Host, "N K"],
    folds: Int[Host, "N"],
    c: float,
    gram: Float[Host, "N N"] | None,
) -> Float[Host, "M K"]:
    """`fold_margins`. With no Gram matrix, the SVMs of all folds share their passes."""
    if gram is not None:
        return fold_margins(gram, signs, folds, c)
    hidden = [signs * (folds != fold)[:, None] for fold in range(_FOLDS)]
    kernel, bias = _fit_streaming(features, np.concatenate(hidden, axis=1), c)
    margins = np.concatenate([features[rows] @ kernel + bias for rows in blocks_of(features)])
    own = margins.reshape(len(signs), _FOLDS, -1)[np.arange(len(signs)), folds]
    return own[folds != _NO_FOLD]


def _fit_streaming(features: Any, signs: np.ndarray, c: float) -> tuple[np.ndarray, np.ndarray]:
    """Averaged SGD on the same objective, holding one block of rows at a time."""
    from sklearn.linear_model import SGDClassifier

    count, random = len(features), np.random.default_rng(0)
    settings = {"alpha": 1 / (c * count), "learning_rate": "constant", "eta0": 0.3}
    machines = [SGDClassifier(**settings, average=count, random_state=0) for _ in signs.T]
    blocks = [
        block
        for _ in range(_SGD_PASSES)
        for block in np.array_split(random.permutation(count), -(-count // _SGD_BLOCK))
    ]
    for block in track(blocks, "SVMs", len(blocks), "blocks"):
        rows = features[block]

        def step(label: int, rows: np.ndarray = rows, block: np.ndarray = block) -> None:
            targets = signs[block, label]
            machines[label].partial_fit(
                rows, np.where(targets > 0, 1, -1), [-1, 1], np.abs(targets)
            )

        list(parallel_map(step, range(len(machines))))
    kernel = np.concatenate([machine.coef_ for machine in machines]).T
    return kernel.astype(np.float32), np.array([m.intercept_[0] for m in machines], np.float32)


def fit_linear_svms(
    features: Any, signs: Int[Host, "N K"], c: float, gram: Float[Host, "N N"] | None = None
) -> tuple[Float[Host, "D K"], Float[Host, "K"]]:
    """Weights and biases, by the solver that suits the number of rows in an array or a store."""
    if gram is None and len(features) > MOST_FOR_GRAM:
        return _fit_streaming(features, signs, c)
    coefficients, biases = solve_dual(gram_matrix(features) if gram is None else gram, signs, c)
    parts = (features[rows].T @ coefficients[rows] for rows in blocks_of(features))
    return np.asarray(sum(parts)), biases
