"""The answers of a classifier that gives an image any number of classes, added up by class."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spp_jax.metrics.average_precision import Curve, Metric
from spp_jax.metrics.tallies import share
from spp_jax.shapes import Bool, Float, Host, Int


@dataclass(frozen=True)
class LabelTally:
    found: int
    missed: int
    false_alarms: int

    @property
    def images(self) -> int:
        return self.found + self.missed

    @property
    def precision(self) -> float | None:
        return share(self.found, self.found + self.false_alarms)

    @property
    def recall(self) -> float | None:
        return share(self.found, self.images)

    @property
    def f1(self) -> float | None:
        return share(2 * self.found, self.found + self.false_alarms + self.images)


def mean_of_known(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


@dataclass(frozen=True, eq=False)
class LabelAnswers:
    """What a model made of each class in each image.

    >>> signs, chances = np.array([[1, -1], [1, 1]]), np.array([[0.9, 0.6], [0.2, 0.7]])
    >>> answers = LabelAnswers(signs, chances, np.array([0.5, 0.5]))
    >>> answers.overall, answers.average_precisions("area")
    (LabelTally(found=2, missed=1, false_alarms=1), [1.0, 1.0])
    """

    # 1 if the image has the class, -1 if it has not, and 0 if that does not count.
    signs: Int[Host, "N K"]
    # NaN where there was no answer.
    probabilities: Float[Host, "N K"]
    thresholds: Float[Host, "K"]

    @cached_property
    def is_given(self) -> Bool[Host, "N K"]:
        return self.probabilities >= self.thresholds[None]

    @cached_property
    def is_missed(self) -> Bool[Host, "N K"]:
        return (self.signs > 0) & ~self.is_given

    @cached_property
    def is_false_alarm(self) -> Bool[Host, "N K"]:
        return (self.signs < 0) & self.is_given

    def by_class(self) -> list[LabelTally]:
        kinds = (self.signs > 0) & self.is_given, self.is_missed, self.is_false_alarm
        return [LabelTally(*row) for row in np.sum(kinds, axis=1).T.tolist()]

    @property
    def overall(self) -> LabelTally:
        missed, false_alarms = int(self.is_missed.sum()), int(self.is_false_alarm.sum())
        return LabelTally(int((self.signs > 0).sum()) - missed, missed, false_alarms)

    @property
    def mean_f1(self) -> float | None:
        """Over the classes that have images."""
        return mean_of_known(each.f1 for each in self.by_class() if each.images)

    @property
    def exact_match(self) -> float:
        """The share of the images that got all of their classes and no other."""
        is_wrong = (self.is_missed | self.is_false_alarm).any(axis=1)
        return float(np.mean(~is_wrong & ~np.isnan(self.probabilities).all(axis=1)))

    def average_precisions(self, metric: Metric) -> list[float | None]:
        """None for a class with no image. Among equal probabilities, the wrong ones come first."""

        def of_class(signs: Int[Host, "N"], chances: Float[Host, "N"]) -> float | None:
            rows = np.flatnonzero((signs != 0) & ~np.isnan(chances))
            rows, images = rows[np.argsort(signs[rows], kind="stable")], int((signs > 0).sum())
            curve = Curve.of(chances[rows], signs[rows] > 0, images)
            return curve.average_precision(metric) if images else None

        return list(map(of_class, self.signs.T, self.probabilities.T))

    def mistakes(self) -> Int[Host, "M"]:
        """The images with a wrong or a missing class, most confident first."""
        is_wrong = (self.is_missed | self.is_false_alarm) & ~np.isnan(self.probabilities)
        gaps = np.where(is_wrong, np.abs((self.signs > 0) - self.probabilities), 0).max(axis=1)
        wrong = np.flatnonzero(is_wrong.any(axis=1))
        return wrong[np.argsort(-gaps[wrong], kind="stable")]
