"""CSV with a row for each box, Open Images' included, or with the classes of each image."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix, peek, read_text
from spp_jax.data.formats.formula_cells import unguarded
from spp_jax.data.formats.outlines import centred_box, polygon_bounds
from spp_jax.data.formats.records import (
    Box,
    Claim,
    Reading,
    Record,
    Shape,
    is_true,
    number,
    read_split_files,
    stated_size,
)
from spp_jax.data.formats.table_headers import (
    HEADER_CHARACTERS,
    Header,
    find_header,
    is_total,
    mark_of,
    rows_of,
)
from spp_jax.data.formats.table_splits import SPLITS, Stated, flagged
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import split_in, split_named
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

_SUFFIXES = {".csv", ".tsv"}
_QUADRILATERAL = ("x0", "y0", "x1", "y1", "third_x", "third_y", "fourth_x", "fourth_y")
_CORNERS = _QUADRILATERAL[:4]
_CORNER_AND_SIZE = ("x0", "y0", "box_width", "box_height")
_CENTRE_AND_SIZE = ("x", "y", "box_width", "box_height")
_ONLY_CLASS = "object"
_VALUES_SHOWN = 5
_CLASS_HEADINGS = "class, label, category or species"
_CLASS_CODE = re.compile(r"/[mg]/\w+")


def _header_of(path: Path) -> Header | None:
    return find_header(peek(path, HEADER_CHARACTERS))


def claim(inventory: Inventory) -> Claim:
    headers = {
        path: header
        for path in inventory.candidates(_SUFFIXES)
        # Kaggle's sample_submission.csv has made-up labels.
        if (inventory.focus or "submission" not in path.name.lower())
        and (header := _header_of(path))
    }
    with_boxes = [path for path, header in headers.items() if header.has_boxes]
    with_classes = [path for path, header in headers.items() if header.has_classes]
    files = with_boxes or with_classes or list(headers)
    return Claim.of(files, "CSV files of images with their class or boxes")


def _rows(path: Path, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows of data, without blank ones and repeated headers."""
    rows = enumerate(rows_of(read_text(path), header.separator), start=1)
    try:
        for line, row in islice(rows, header.length, None):
            if any(row) and row != header.headings:
                yield line, row
    except csv.Error as error:
        raise InputError(f"{path}: not valid CSV ({error})") from error


def _stated_split(path: Path, header: Header, row: Sequence[str]) -> Stated:
    if "split" in header.columns:
        return Stated(row[header.columns["split"]])
    # Nothing in test.csv is for training, though none of it is for validation either.
    if not header.flags or split_in(path.stem) in ("val", "test"):
        return Stated()
    return flagged([(split, row[column]) for column, split in header.flags.items()])


def _cells(
    path: Path, header: Header, problems: Problems
) -> Iterator[tuple[str, dict[str, str], Stated, list[str]]]:
    """Each row's place, its cells by role, its split, and the classes whose columns are marked."""
    width = len(header.headings) or len(header.columns)
    splits, columns = set(), {**header.columns, **header.guess_columns}
    for line, row in _rows(path, header):
        row += [""] * (width - len(row))
        cells = {role: row[index] for role, index in columns.items()}
        stated = _stated_split(path, header, row)
        splits.add(stated.split)
        if any(row[width:]):
            cause = "dropped a row with more cells than the header"
            if header.columns.get("label") == width - 1 and not header.has_boxes:
                cause += "; if those are more classes, put the whole list in quotes"
            problems.add(cause, path, f"row {line}")
        elif not cells["image"]:
            problems.add("dropped a row that names no image", path, f"row {line}")
        elif odd := [i for i in header.class_columns if mark_of(row[i]) is None]:
            where = f"row {line}, {row[odd[0]]!r} under {header.headings[odd[0]]!r}"
            problems.add("dropped a row that marks a class with neither 0 nor 1", path, where)
        # Open Images also lists the classes that were verified to be absent.
        elif not (header.is_open_images and cells.get("confidence") in ("0", "0.0")):
            marked = [header.headings[i] for i in header.class_columns if mark_of(row[i])]
            yield f"row {line}", cells, stated, marked
    if len(unknown := sorted(value for value in splits if value and not split_in(value))) > 1:
        cause = "a column may give splits, but these values are not train, val or test"
        heading = header.heading("split") or ", ".join(header.headings[i] for i in header.flags)
        problems.doubt(cause, path, f"{heading}: {', '.join(unknown[:_VALUES_SHOWN])}")


def _box_roles(path: Path, header: Header) -> tuple[str, ...]:
    # An angle's unit and pivot are unknown. Four corners need neither.
    upright = () if "angle" in header.columns else (_CORNERS, _CORNER_AND_SIZE, _CENTRE_AND_SIZE)
    for roles in (_QUADRILATERAL, *upright):
        if set(roles) <= set(header.columns):
            return roles
    raise InputError(
        f"{path}: the columns {', '.join(header.headings)} do not say for certain where a box "
        "is; give it as xmin, ymin, xmax and ymax"
    )


def _bounds(roles: tuple[str, ...], cells: Mapping[str, str]) -> Box:
    values = [number(cells[role]) for role in roles]
    if roles == _QUADRILATERAL:
        return polygon_bounds(values)
    if roles == _CENTRE_AND_SIZE:
        return centred_box(*values)
    x, y, third, fourth = values
    return (x, y, third, fourth) if roles == _CORNERS else (x, y, x + third, y + fourth)


def _read_boxes(
    path: Path, header: Header, names: Mapping[str, str], problems: Problems
) -> list[Record]:
    roles = _box_roles(path, header)
    if "label" not in header.columns:
        cause = f"no column is headed {_CLASS_HEADINGS}, so every box is an {_ONLY_CLASS!r}"
        unused = ", ".join(header.unused_headings)
        problems.doubt(cause, path, unused and f"not read: {unused}")
    images: dict[tuple[str, str | None], tuple[Record, list[Shape]]] = {}
    for place, cells, stated, _ in _cells(path, header, problems):
        key = image, split = cells["image"], split_in(stated.split)
        if key not in images:
            size = stated_size(cells.get("height"), cells.get("width"))
            record = Record(
                path,
                image,
                size=size,
                is_relative=header.is_open_images,
                split=split,
                other_splits=stated.others,
            )
            images[key] = record, []
        if not any(cells[role] for role in roles):  # An image that shows no object.
            continue
        try:
            box = _bounds(roles, cells)
        except ValueError:
            problems.add("dropped a box whose corners are not four numbers", path, place)
            continue
        label = cells.get("label", _ONLY_CLASS)
        flags = is_true(cells.get("difficult")), is_true(cells.get("crowd"))
        images[key][1].append(Shape(names.get(label, label), box, *flags))
    return [replace(record, shapes=tuple(shapes)) for record, shapes in images.values()]


def _read_labels(
    path: Path, header: Header, names: Mapping[str, str], problems: Problems
) -> list[Record]:
    """A record for each row's cell, or for each of its marks. The assembly divides lists."""
    records = []
    heading = header.heading("label") if "label" in header.columns else None
    for place, cells, stated, marked in _cells(path, header, problems):
        labels = marked or [cells.get("label", "")]
        if any(label.startswith(("[{", '{"')) for label in labels):  # Label Studio's CSV.
            raise InputError(f"{path}: {place} has JSON for a class; export as JSON instead")
        split, others = split_in(stated.split), stated.others
        record = Record(
            path, cells["image"], split=split, other_splits=others, place=place, heading=heading
        )
        records += [replace(record, label=names.get(label, label)) for label in labels]
    classes = {record.label for record in records if record.label}
    if len(classes) > 1 and all(map(split_named, classes)):
        problems.doubt("the classes are named like splits", path, ", ".join(sorted(classes)))
    if header.passed_over:
        cause = "the classes were taken from the columns of 0s and 1s, and others were not read"
        problems.doubt(cause, path, ", ".join(header.passed_over))
    return records


def _read_guesses(path: Path, header: Header, problems: Problems) -> list[Record]:
    """Only the classes that the model gave. A row that someone added has no rank or verdict."""
    has_verdicts = "present" in header.guess_columns
    taken = "the rows with yes under 'present'" if has_verdicts else "each image's best rank"
    problems.note(f"these are a model's guesses, so classes were taken only from {taken}", path)
    ranked, best = [], dict[str, float]()
    for place, cells, stated, _ in _cells(path, header, problems):
        try:
            rank = 0 if has_verdicts else number(cells["rank"] or 0)
        except ValueError:
            problems.add("dropped a row whose rank is not a number", path, place)
            continue
        if (is_present := mark_of(cells.get("present") or "yes")) is None:
            problems.add("dropped a row with neither yes nor no under 'present'", path, place)
            continue
        image, label = unguarded(cells["image"]), unguarded(cells["label"]) if is_present else ""
        best[image] = min(rank, best.get(image, rank))
        record = Record(path, image, label=label, split=split_in(stated.split), place=place)
        ranked.append((rank, record))
    return [record for rank, record in ranked if rank == best[record.image]]


def _marking_remarks(records: Sequence[Record]) -> list[Record]:
    """A cell with no extension among file names, or the word Total among ids."""
    is_file = [has_suffix(record.image, IMAGE_SUFFIXES) for record in records]
    are_files = 2 * sum(is_file) >= len(records)
    return [
        replace(record, may_be_remark=True)
        if not has_extension and (are_files or is_total(record.image))
        else record
        for record, has_extension in zip(records, is_file, strict=True)
    ]


def _read_file(path: Path, names: Mapping[str, str], problems: Problems) -> list[Record]:
    # Headings may be classes, so this time they are decoded with care.
    if (header := find_header(read_text(path))) is None:
        raise InputError(
            f"{path}: no header names a column of images and one of classes; head them "
            "'filename' and 'label'"
        )
    if not header.has_boxes and not header.has_classes:
        found = ", ".join(header.headings) or "images and splits"
        raise InputError(
            f"{path}: the table has no column of classes, only {found}; head one {_CLASS_HEADINGS}"
        )
    if header.is_label_guessed:
        cause = f"no column is headed {_CLASS_HEADINGS}, so the classes were taken from another"
        problems.doubt(cause, path, header.heading("label"))
    if header.guess_columns:
        return _read_guesses(path, header, problems)
    read_rows = _read_boxes if header.has_boxes else _read_labels
    records = read_rows(path, header, names, problems)
    # Flags that are the same in every row divide nothing: is_valid may mean that it was checked.
    if header.flags and len({each.split for each in records if each.label != ""}) == 1:
        records = [replace(record, other_splits=SPLITS) for record in records]
    return _marking_remarks(records)


def _description_files(inventory: Inventory) -> list[Path]:
    """Where Open Images says that /m/01yrx is a cat. FiftyOne saves it as classes.csv."""
    return [
        path
        for path in inventory.files(_SUFFIXES)
        if "class-descriptions" in path.name.lower() or path.name == "classes.csv"
    ]


def _described(path: Path) -> dict[str, str]:
    separator = max(",;\t", key=peek(path).count)
    rows = (row for _, row in _rows(path, Header(separator, 0, (), {})))
    pairs = (row[:2] for row in rows if len(row) > 1 and row[1])
    return dict((b, a) if _CLASS_CODE.fullmatch(b) else (a, b) for a, b in pairs)


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    headers = list(filter(None, map(_header_of, files)))
    descriptions = _description_files(inventory) if any(h.is_open_images for h in headers) else []
    names = {code: name for path in descriptions for code, name in _described(path).items()}
    by_file = read_split_files(files, partial(_read_file, names=names, problems=problems), problems)
    records = [record for each in by_file for record in each]
    labels = {name for each in records for name in (each.label, *(s.name for s in each.shapes))}
    for code in sorted(filter(_CLASS_CODE.fullmatch, filter(None, labels))):
        problems.add("no class-descriptions.csv gives the name of this class", code)
    return Reading(
        records,
        consulted=descriptions,
        has_label_sets=any("present" in header.guess_columns for header in headers),
        has_crowds=any("crowd" in header.columns for header in headers),
    )
