"""Whether each image has one class or several, and the records that follow from that."""

from __future__ import annotations

import shlex
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from spp_jax.data.assembly.label_lists import (
    BRACKETS,
    NONE,
    SPACE,
    Evidence,
    evidence_of_lists,
    is_plural,
    parts_of,
    separator_for,
)
from spp_jax.data.formats.names import LabelCount
from spp_jax.data.formats.records import Reading, Record
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

# If fewer of the images have rows or marks of several classes, those are taken for slips.
_LEAST_SHARE_WITH_SEVERAL = 0.05


@dataclass(frozen=True)
class Labelling:
    """What is known of a dataset's labels before it is read. The rest is recognised."""

    count: LabelCount | None = None
    separator: str | None = None
    # The classes of a model that is to be scored, which show how its cells were divided.
    known: tuple[str, ...] = ()
    # Refuse cells that can be read in two ways, where otherwise they are reported.
    must_be_sure: bool = False

    def __post_init__(self) -> None:
        if self.separator == "":
            raise InputError("--label-separator is empty; give a mark such as ';', space or none")
        if self.count == "one" and self.separator not in (None, NONE):
            raise InputError("--label-separator gives an image several classes; drop --labels one")


def _by_image(records: Sequence[Record]) -> list[list[Record]]:
    groups = defaultdict[tuple[Path, str, str | None], list[Record]](list)
    for record in records:
        groups[record.origin, record.image, record.split].append(record)
    return list(groups.values())


def _has_several(records: Sequence[Record]) -> bool:
    """Whether enough images have several records of different classes."""
    counts = [len({each.label for each in group} - {""}) for group in _by_image(records)]
    several = sum(count > 1 for count in counts)
    return several >= max(1, _LEAST_SHARE_WITH_SEVERAL * sum(map(bool, counts)))


def _flags_for(evidence: Evidence) -> str:
    mark = evidence.separator
    lists = "--labels several" if mark == BRACKETS else f"--label-separator {shlex.quote(mark)}"
    return f"{lists} divides it, and --label-separator none keeps it whole"


def _separator(
    records: Sequence[Record], labelling: Labelling, has_several: bool, problems: Problems
) -> str:
    """One for all of the files, so that train's classes are test's."""
    first_of = {r.label: r for r in reversed(records) if r.label and r.heading is not None}
    cells = Counter(r.label for r in records if r.label and r.heading is not None)
    given = SPACE if labelling.separator == " " else labelling.separator
    if given and (given == NONE or any(len(parts_of(cell, given)) > 1 for cell in cells)):
        return given
    if labelling.known:
        return separator_for(cells, set(labelling.known))
    heading = max((each.heading or "" for each in first_of.values()), key=is_plural, default="")
    if (evidence := evidence_of_lists(cells, heading)) is None:
        return given or NONE

    def place(cell: str) -> tuple[Path, str]:
        return first_of[cell].origin, f"{cell!r} under {heading!r}" if heading else repr(cell)

    if given:  # It divides no cell, which is no mistake unless another mark plainly does.
        if evidence.is_certain and evidence.separator != SPACE:
            file, cell = place(evidence.lists[0])
            raise InputError(
                f"{file}: --label-separator {shlex.quote(given)} divides no cell, and {cell} "
                "looks like a list. Leave the flag out, or give none to keep cells whole"
            )
        return given
    has_words = evidence.separator in (SPACE, ",", "/")
    if has_several and has_words:  # A table that repeats its rows has no need of lists.
        return NONE
    if evidence.is_certain and labelling.count != "one":
        if evidence.separator != BRACKETS:
            cause = "each cell was read as a list of several classes; --labels one keeps it whole"
            (problems.doubt if has_words else problems.note)(cause, *place(evidence.lists[0]))
        return evidence.separator
    if labelling.count == "several" or (
        evidence.is_likely and labelling.must_be_sure and labelling.count is None
    ):
        file, cell = place(evidence.lists[0])
        raise InputError(f"{file}: {cell} may be one class or several. {_flags_for(evidence)}")
    if evidence.is_likely or is_plural(heading) or not has_words:
        cause = "taken for one class, though the cell may be a list of several"
        cause += "" if labelling.count else f"; {_flags_for(evidence)}"
        for cell in evidence.lists:
            problems.doubt(cause, *place(cell))
    return NONE


def _labels_in(record: Record, separator: str) -> list[str]:
    labels = parts_of(record.label or "", NONE if record.heading is None else separator)
    if len(labels) > 2 and set(labels) <= {"0", "1"}:
        raise InputError(
            f"{record.origin}: {record.place} has the marks {record.label!r}, and no names of "
            "classes; give each class a column of its own"
        )
    return labels


def _joined(records: Sequence[Record], separator: str, problems: Problems) -> list[Record]:
    joined = []
    for group in _by_image(records):
        first = group[0]
        labels = sorted({label for each in group for label in _labels_in(each, separator)})
        if first.heading is not None and not any(each.label for each in group):
            cause = "a row with an empty cell was taken to show none of the classes"
            if not first.may_be_remark:
                problems.doubt(cause, first.origin, first.place)
        joined.append(replace(first, label="", labels=tuple(labels)))
    return joined


def with_label_sets(reading: Reading, labelling: Labelling, problems: Problems) -> Reading:
    """With one record for each image, which has `labels`, if images have several classes."""
    records = reading.records
    if any(record.label is None for record in records):
        return reading
    has_several = reading.has_label_sets or _has_several(records)
    separator = _separator(records, labelling, has_several, problems)
    is_several = labelling.count != "one" and (
        labelling.count == "several" or has_several or separator != NONE
    )
    # A file with no class at all has had its labels withheld.
    labelled = {record.origin for record in records if record.label}
    kept = []
    for record in records:
        if record.label or (is_several and record.origin in labelled):
            kept.append(record)
        else:
            problems.add("dropped a row with no class", record.origin, record.place)
    return replace(reading, records=_joined(kept, separator, problems) if is_several else kept)
