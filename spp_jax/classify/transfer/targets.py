"""What a classifier is to learn of each image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spp_jax.data.dataset import Example, presence_signs
from spp_jax.shapes import Bool, Host, Int

NO_CLASS = -1


def rarest_classes(examples: Sequence[Example], classes: int) -> Int[Host, "N"]:
    """What samples and folds are spread evenly over: each image's rarest class, or `NO_CLASS`."""
    shown = [example.shown for example in examples]
    counts = np.bincount([k for each in shown for k in each], minlength=classes).tolist()
    return np.array([min(each, key=counts.__getitem__, default=NO_CLASS) for each in shown], int)


@dataclass(frozen=True)
class Goal:
    classes: tuple[str, ...]
    is_multi_label: bool = False
    # With one class to an image: whether a class counts the same however few its images are.
    is_balanced: bool = True

    def targets(self, examples: Sequence[Example]) -> Targets:
        count = len(self.classes)
        signs, labels = presence_signs(examples, count), rarest_classes(examples, count)
        return Targets(self, signs, labels, np.ones(len(examples), bool))


@dataclass(frozen=True, eq=False)
class Targets:
    goal: Goal
    signs: Int[Host, "N K"]
    # Each image's class, or the rarest of its several.
    labels: Int[Host, "N"]
    # Cross-validation scores only these. A backbone that has learnt from an image flatters it.
    is_scored: Bool[Host, "N"]

    @cached_property
    def counts(self) -> Int[Host, "K"]:
        return (self.signs > 0).sum(axis=0)

    @property
    def measure(self) -> str:
        """What a choice's `accuracy` is, for people."""
        if self.goal.is_multi_label:
            return "mAP"
        is_uneven = len(set(self.counts) - {0}) > 1
        return "accuracy per class" if self.goal.is_balanced and is_uneven else "accuracy"

    def part(self, chosen: Int[Host, "M"]) -> Targets:
        return Targets(self.goal, self.signs[chosen], self.labels[chosen], self.is_scored[chosen])

    def scoring(self, is_scored: Bool[Host, "N"]) -> Targets:
        return replace(self, is_scored=is_scored)
