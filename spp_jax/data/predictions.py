"""What a classifier says of one image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spp_jax.shapes import Float, Host


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """A probability for each of `classes`.

    >>> prediction = Prediction(np.array([0.25, 0.75]), ("cat", "dog"))
    >>> prediction.class_name, prediction.confidence, prediction.top(1)
    ('dog', 0.75, {'dog': 0.75})
    >>> chances, thresholds = np.array([0.4, 0.9]), np.array([0.3, 0.5])
    >>> Prediction(chances, ("cat", "dog"), thresholds=thresholds).class_names
    ('dog', 'cat')
    """

    probabilities: Float[Host, "K"]
    classes: tuple[str, ...]
    # The image is unlike those of every class, so the probabilities mean little.
    unfamiliar: bool = False
    # From a multi-label classifier, whose probabilities need not sum to 1.
    thresholds: Float[Host, "K"] | None = None

    @property
    def class_ids(self) -> tuple[int, ...]:
        """Those that reach their thresholds, best first. Without thresholds, the best."""
        if self.thresholds is None:
            return (self.class_id,)
        order = np.argsort(-self.probabilities, kind="stable")
        return tuple(order[(self.probabilities >= self.thresholds)[order]].tolist())

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(self.classes[index] for index in self.class_ids)

    @property
    def class_id(self) -> int:
        return int(self.probabilities.argmax())

    @property
    def class_name(self) -> str:
        return self.classes[self.class_id]

    @property
    def confidence(self) -> float:
        return float(self.probabilities[self.class_id])

    def top(self, count: int = 5) -> dict[str, float]:
        """The likeliest classes, best first. Of two that share a name, the likelier is given."""
        best: dict[str, float] = {}
        for index in np.argsort(-self.probabilities, kind="stable")[:count]:
            best.setdefault(self.classes[index], float(self.probabilities[index]))
        return best

    def __repr__(self) -> str:
        if self.thresholds is not None:
            given = (f"{self.classes[k]!r} {self.probabilities[k]:.1%}" for k in self.class_ids)
            return f"Prediction({' and '.join(given) or 'no class'})"
        guesses = ", ".join(f"{name!r} {chance:.1%}" for name, chance in self.top(3).items())
        return f"Prediction({guesses}{', unfamiliar' if self.unfamiliar else ''})"
