"""A confusion matrix of a size that can be read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spp_jax.metrics.tallies import NOTHING

MOST_CLASSES, _MOST_PAIRS = 25, 12
# Stands for all the classes that have no row of their own.
_OTHERS = -2


class Line(NamedTuple):
    """A row or a column. `label` is negative unless it is one class."""

    label: int
    title: str


class Cell(NamedTuple):
    times: int
    # Of its row.
    share: float
    is_right: bool


@dataclass(frozen=True)
class Matrix:
    columns: list[Line]
    rows: list[tuple[Line, list[Cell]]]
    is_partial: bool
    # The true class, the class given, and how often.
    commonest: list[tuple[Line, Line, int]]


def confusion_matrix(
    pairs: Counter[tuple[int, int]], titles: Sequence[str], nothing: str
) -> Matrix:
    """Of many classes, those in the commonest mix-ups have rows, and the others share one.

    Args:
      pairs: How often each true class was given each class.
      titles: The classes' names.
      nothing: What to call `NOTHING`.
    """
    wrong = [(pair, count) for pair, count in pairs.most_common() if pair[0] != pair[1]]
    mixed = [(pair, count) for pair, count in wrong if NOTHING not in pair]
    by_interest = (label for pair, _ in (*mixed, *wrong, *pairs.items()) for label in pair)
    labels = [label for label in dict.fromkeys(by_interest) if label != NOTHING]
    shown = sorted(labels[:MOST_CLASSES])
    places = dict.fromkeys(labels, _OTHERS) | {label: label for label in (*shown, NOTHING)}
    counts, totals = Counter[tuple[int, int]](), Counter[int]()
    for (truth, given), count in pairs.items():
        totals[places[truth]] += count
        # Among the others, right and wrong answers would share a cell, so it stays empty.
        if not places[truth] == places[given] == _OTHERS:
            counts[places[truth], places[given]] += count
    lines = [Line(label, titles[label]) for label in shown]
    if is_partial := len(labels) > len(shown):
        lines.append(Line(_OTHERS, f"{len(labels) - len(shown):,} others"))
    if any(NOTHING in pair for pair in pairs):
        lines.append(Line(NOTHING, nothing))

    def cells(truth: int) -> list[Cell]:
        row = ((counts[truth, given], given) for given, _ in lines)
        return [Cell(count, count / totals[truth], given == truth) for count, given in row]

    rows = [(line, cells(line.label)) for line in lines if totals[line.label]]
    commonest = [
        (Line(truth, titles[truth]), Line(given, titles[given]), count)
        for (truth, given), count in mixed[:_MOST_PAIRS]
    ]
    return Matrix(lines, rows, is_partial, commonest)
