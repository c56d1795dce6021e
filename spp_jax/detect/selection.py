"""Which of a detector's guesses are reported."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spp_jax.data.detections import Detections

# What a class scores everywhere when it has nothing to learn from.
NEVER = -1e4


@dataclass(frozen=True)
class Selection:
    # The least score and the least probability. With neither, the score must be above 0.
    threshold: float | None = None
    conf: float | None = None
    # The classes to report. None is all of them.
    labels: tuple[int, ...] | None = None
    all_labels: bool = False

    @property
    def least_score(self) -> float:
        if self.threshold is not None:
            return self.threshold
        return 0.0 if self.conf is None else NEVER / 2

    def _is_sure(self, guesses: Detections) -> np.ndarray:
        return (guesses.scores > self.least_score) & (guesses.confidence >= (self.conf or 0))

    def _of_its_classes(self, found: Detections) -> Detections:
        return found if self.labels is None else found.take(np.isin(found.labels, self.labels))

    def sure(self, guesses: Detections) -> Detections:
        """Of any class."""
        return guesses.take(self._is_sure(guesses))

    def reported(self, guesses: Detections) -> Detections:
        """Classes are chosen last, so that asking for cats does not turn a dog into one."""
        lists_every_guess = self.all_labels or self.threshold is not None
        sure = self.sure(guesses)
        return self._of_its_classes(sure if lists_every_guess else sure.one_label_each())

    def closest(self, guesses: Detections) -> Detections:
        """The best guess that was not sure enough, if there is one."""
        unsure = self._of_its_classes(guesses.take(~self._is_sure(guesses)))
        return unsure.take(np.argsort(-unsure.scores, kind="stable")[:1])
