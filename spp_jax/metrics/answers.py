"""A classifier's answers, added up by class."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from spp_jax.metrics.tallies import share
from spp_jax.metrics.top_k import mean_per_class
from spp_jax.shapes import Float, Host, Int


@dataclass(frozen=True)
class ClassAccuracy:
    images: int
    right: int
    # How many images, of any class, were given this one.
    named: int

    @property
    def accuracy(self) -> float | None:
        return share(self.right, self.images)

    @property
    def precision(self) -> float | None:
        return share(self.right, self.named)

    @property
    def f1(self) -> float | None:
        return share(2 * self.right, self.images + self.named)


@dataclass(frozen=True, eq=False)
class Answers:
    """What a model made of each image.

    >>> truth, given, chances = np.array([0, 0, 1]), np.array([0, 1, 1]), np.full(3, 0.5)
    >>> answers = Answers(truth, given, chances, chances, np.array([0, 1, 0]))
    >>> [each.accuracy for each in answers.by_class(3)], answers.mean_class_accuracy
    ([0.5, 1.0, None], 0.75)
    """

    truth: Int[Host, "N"]
    # The best class, or `NOTHING` if there was no answer.
    given: Int[Host, "N"]
    # The probabilities of the class that was given, and of the true one.
    confidence: Float[Host, "N"]
    truth_confidence: Float[Host, "N"]
    # How many classes came before the true one.
    ranks: Int[Host, "N"]

    def error(self, top: int) -> float:
        return 1 - int((self.ranks < top).sum()) / len(self.ranks)

    def by_class(self, classes: int) -> list[ClassAccuracy]:
        groups = self.truth, self.truth[self.given == self.truth], self.given[self.given >= 0]
        counts = (np.bincount(labels, minlength=classes).tolist() for labels in groups)
        return [ClassAccuracy(*row) for row in zip(*counts, strict=True)]

    @property
    def mean_class_accuracy(self) -> float:
        return mean_per_class(self.given == self.truth, self.truth)

    def confusions(self) -> Counter[tuple[int, int]]:
        """How often each true class was given each class."""
        return Counter(zip(self.truth.tolist(), self.given.tolist(), strict=True))

    def mistakes(self) -> Int[Host, "K"]:
        """The images that were given a wrong class, most confident first."""
        wrong = np.flatnonzero((self.given != self.truth) & (self.given >= 0))
        return wrong[np.argsort(-self.confidence[wrong], kind="stable")]
