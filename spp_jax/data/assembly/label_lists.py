"""Telling a cell that lists several classes from one whose class has several words."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import NamedTuple

from spp_jax.data.naming import clean_name

# Besides these two and `BRACKETS`, a separator stands for itself.
SPACE, NONE = "space", "none"
# Lists as Python and JSON write them.
BRACKETS = "[]"
_USUAL = (";", "|", ",", "/", SPACE)
_PLURAL_HEADINGS = ("labels", "classes", "tags", "genres")
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,\s][^,]*)""")


def _is_bracketed(cell: str) -> bool:
    return cell.startswith("[") and cell.endswith("]")


def _items(cell: str) -> list[str]:
    with suppress(ValueError, RecursionError):
        return list(map(str, json.loads(cell)))
    return list(map("".join, _ITEM.findall(cell[1:-1])))


def parts_of(cell: str, separator: str) -> list[str]:
    """The classes in a cell.

    >>> parts_of("sea lion; seal;", ";"), parts_of("['cat', 'dog']", BRACKETS)
    (['sea lion', 'seal'], ['cat', 'dog'])
    """
    if separator == BRACKETS:
        parts = _items(cell) if _is_bracketed(cell) else [cell]
    else:
        parts = (
            [cell] if separator == NONE else cell.split(None if separator == SPACE else separator)
        )
    # A no-break space, or two spaces, would make a second class of the same name.
    return list(filter(None, (clean_name(" ".join(part.split())) for part in parts)))


class Evidence(NamedTuple):
    """That cells are lists."""

    separator: str
    # The cells that it would divide, the most telling first.
    lists: list[str]
    # They read well as lists. If they are not certain, they read well as single classes too.
    is_likely: bool
    is_certain: bool


def _evidence(cells: Mapping[str, int], separator: str, plural: bool) -> Evidence | None:
    parts = {cell: set(parts_of(cell, separator)) for cell in cells}
    if not (lists := sorted(cell for cell in cells if len(parts[cell]) > 1)):
        return None
    uses = Counter(part for each in parts.values() for part in each)
    alone = {part for each in parts.values() if len(each) == 1 for part in each}
    combinations = [cell for cell in lists if parts[cell] <= alone]
    # Names such as tv/monitor, and Open Images' codes, are commoner than such lists.
    if separator == "/" and not combinations:
        return None
    lists = list(dict.fromkeys(combinations + lists))
    if all(uses[part] == 1 for cell in lists for part in parts[cell]):
        return Evidence(separator, lists, is_likely=False, is_certain=False)
    # Names bring words of their own, where lists keep recombining the same few.
    recombines = len(cells) > len(uses)
    # As classes, most of these would have a single image.
    are_unique = 2 * sum(cells[cell] == 1 for cell in lists) > len(lists)
    is_certain = (
        separator in (";", "|")
        or (plural and (separator == "," or recombines or are_unique))
        or (2 * len(combinations) >= len(lists) and (plural or len(combinations) > 1))
    )
    is_likely = is_certain or plural or recombines or bool(combinations)
    return Evidence(separator, lists, is_likely, is_certain)


def is_plural(heading: str) -> bool:
    return heading.lower().endswith(_PLURAL_HEADINGS)


def evidence_of_lists(cells: Mapping[str, int], heading: str) -> Evidence | None:
    """From how often each cell occurs. None if no cell has a separator.

    >>> evidence_of_lists({"rust": 9, "scab": 9, "scab rust": 4}, "labels")
    Evidence(separator='space', lists=['scab rust'], is_likely=True, is_certain=True)
    >>> evidence_of_lists({"sea lion": 9, "sea otter": 9}, "species").is_likely
    False
    """
    if 2 * len(bracketed := sorted(filter(_is_bracketed, cells))) > len(cells):
        return Evidence(BRACKETS, bracketed, is_likely=True, is_certain=True)
    found = list(filter(None, (_evidence(cells, each, is_plural(heading)) for each in _USUAL)))
    return max(found, key=lambda each: each.is_likely, default=None)


def separator_for(cells: Collection[str], known: Collection[str]) -> str:
    """The one that turns the most cells into classes that a model knows.

    >>> separator_for(["sea lion/seal", "seal"], {"sea lion", "seal"})
    '/'
    """
    marks = sorted({mark for cell in cells for mark in re.findall(r"[^\w\s]+|_", cell)})

    def understood(separator: str) -> int:
        return sum(any(part in known for part in parts_of(cell, separator)) for cell in cells)

    return max([NONE, BRACKETS, *_USUAL[:-1], *marks, SPACE], key=understood)
