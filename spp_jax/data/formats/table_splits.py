"""What the cells of a table say about splits: by name, or by flags such as `is_valid`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from spp_jax.data.naming import split_in, split_named

# Headings in lower case and without punctuation, the most telling first.
SPLIT_HEADINGS = ("split", "subset", "set", "dataset", "partition", "usage")
# Columns of true and false, with the split that true stands for.
FLAG_HEADINGS = {
    **dict.fromkeys(("isvalid", "isval", "isvalidation"), "val"),
    **dict.fromkeys(("istrain", "istraining", "istrainingimage"), "train"),
    **dict.fromkeys(("istest", "istesting"), "test"),
}
# In the order in which they take the rows that no flag claims.
SPLITS = ("train", "test", "val")
_TRUTH = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "t", "y"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", "f", "n"), False),
}
_MOST_VALUES, _LEAST_SHARE = 20, 0.9


class Stated(NamedTuple):
    """A row's split, or whatever else its cell holds."""

    split: str = ""
    # Those that the row leaves open, and that the image's folder may therefore give instead.
    others: tuple[str, ...] = ()


def flagged(cells: Sequence[tuple[str, str]]) -> Stated:
    """From each flag's split and cell. A false flag says only where the image is not.

    >>> flagged([("val", "False")])
    Stated(split='train', others=('test',))
    >>> flagged([("val", "0"), ("test", "1")]).split
    'test'
    """
    truths = [(split, _TRUTH.get(cell.lower())) for split, cell in cells if cell]
    for split in ("test", "val", "train"):  # What is held out by any flag is not trained on.
        if (split, True) in truths:
            return Stated(split)
    if not truths or any(truth is None for _, truth in truths):
        return Stated(next((cell for _, cell in cells if cell and cell.lower() not in _TRUTH), ""))
    left = [split for split in SPLITS if (split, False) not in truths]
    return Stated(left[0], tuple(left[1:])) if left else Stated()


def tally(rows: Iterable[Sequence[str]], columns: Iterable[int]) -> dict[int, Counter[str]]:
    """How often each value is in each column, until it has too many to be one of splits."""
    tallies: dict[int, Counter[str]] = {column: Counter() for column in columns}
    undecided = list(tallies)
    for row in rows:
        for column in undecided:
            if row[column]:
                tallies[column][row[column]] += 1
        if not (undecided := [c for c in undecided if len(tallies[c]) <= _MOST_VALUES]):
            break
    return tallies


def are_splits(values: Counter[str]) -> bool:
    """One value alone may be a class of trains. A few rows may say `unused` or the like."""
    counts = [count for value, count in values.items() if split_named(value)]
    return len(counts) > 1 and sum(counts) >= _LEAST_SHARE * values.total()


def split_column(
    headed: Mapping[int, Counter[str]], others: Mapping[int, Counter[str]], has_flags: bool
) -> int | None:
    """A column that divides the rows outranks one that is only headed as if it did."""
    dividing = [
        *(c for c, values in headed.items() if len(set(map(split_in, values)) - {None}) > 1),
        *(c for c, values in others.items() if are_splits(values)),
    ]
    if dividing or has_flags:
        return next(iter(dividing), None)
    return min(headed, key=lambda column: not any(map(split_in, headed[column])), default=None)
