"""What was repaired, left out or found suspect in a dataset, grouped by cause."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from spp_jax.errors import InputError
from spp_jax.progress import warn_once

_EXAMPLES_SHOWN = 5


class Gravity(IntEnum):
    # Repaired, or of no consequence to what is learnt.
    NOTE = 0
    # Something was left out.
    LOSS = 1
    # What was read may be wrong, and would be learnt or scored all the same.
    DOUBT = 2


@dataclass(frozen=True)
class Problem:
    """One cause, and each place where it was met.

    >>> print(Problem("clipped a box", ("a.xml", "b.xml")))
    clipped a box (2 times): a.xml; b.xml
    """

    cause: str
    places: tuple[str, ...] = ()
    gravity: Gravity = Gravity.LOSS

    def __str__(self) -> str:
        if len(self.places) < 2:
            return ": ".join([*self.places, self.cause])
        hidden = len(self.places) - _EXAMPLES_SHOWN
        shown = "; ".join(self.places[:_EXAMPLES_SHOWN])
        more = f"; and {hidden} more" if hidden > 0 else ""
        return f"{self.cause} ({len(self.places)} times): {shown}{more}"


class Problems:
    """Collects problems while a dataset is read."""

    def __init__(self, known: Iterable[Problem] = ()) -> None:
        known = list(known)
        self._places = {problem.cause: list(problem.places) for problem in known}
        self._gravities = {problem.cause: problem.gravity for problem in known}

    def add(self, cause: str, place: Path | str | None = None, detail: str = "") -> None:
        """Whatever varies from file to file goes in `detail`, so that `cause` groups them."""
        places = self._places.setdefault(cause, [])
        if place is not None:
            places.append(f"{place} ({detail})" if detail else str(place))

    def note(self, cause: str, place: Path | str | None = None, detail: str = "") -> None:
        self._gravities[cause] = Gravity.NOTE
        self.add(cause, place, detail)

    def doubt(self, cause: str, place: Path | str | None = None, detail: str = "") -> None:
        self._gravities[cause] = Gravity.DOUBT
        self.add(cause, place, detail)

    def add_unreadable(self, path: Path, error: InputError) -> None:
        self.add("cannot be read, so left out", path, reason(error, path))

    def grouped(self) -> tuple[Problem, ...]:
        """The gravest first, and of those the commonest."""
        found = (
            Problem(cause, tuple(places), self._gravities.get(cause, Gravity.LOSS))
            for cause, places in self._places.items()
        )
        return tuple(sorted(found, key=lambda each: (-each.gravity, -len(each.places))))

    def warn(self) -> None:
        for problem in self.grouped():
            warn_once(str(problem))


def reason(message: Exception | str, place: Path | str) -> str:
    """A message without the file name that it begins with."""
    return str(message).removeprefix(f"{place}: ")
