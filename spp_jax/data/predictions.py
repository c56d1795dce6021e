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
    """

    probabilities: Float[Host, "K"]
    classes: tuple[str, ...]
    # The image is unlike those of every class, so the probabilities mean little.
    unfamiliar: bool = False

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
        guesses = ", ".join(f"{name!r} {chance:.1%}" for name, chance in self.top(3).items())
        return f"Prediction({guesses}{', unfamiliar' if self.unfamiliar else ''})"
