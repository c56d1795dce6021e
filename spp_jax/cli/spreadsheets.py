"""The CSV files of `--csv`."""

from __future__ import annotations

import codecs
import csv
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from spp_jax.atomic import atomic_file
from spp_jax.data.formats.formula_cells import guarded
from spp_jax.errors import InputError
from spp_jax.progress import one_line

Cell: TypeAlias = str | float | None
Row: TypeAlias = Mapping[str, Cell]

CLASS_COLUMNS = ("file", "rank", "label", "score", "index", "unfamiliar")
LABEL_COLUMNS = (*CLASS_COLUMNS[:-1], "threshold", "present")
BOX_COLUMNS = (
    *("file", "label", "probability", "score", "xmin", "ymin", "xmax", "ymax"),
    *("width", "height", "frame", "time"),
)


def _as_text(cell: Cell) -> Cell:
    return guarded(one_line(cell)) if isinstance(cell, str) else cell


def _line(cells: Iterable[Cell]) -> bytes:
    # All text is quoted, since a spreadsheet may split on semicolons too.
    csv.writer(line := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC).writerow(map(_as_text, cells))
    return line.getvalue().encode()


def _header(columns: Iterable[str]) -> bytes:
    """Without the byte-order mark, Excel reads UTF-8 in a legacy code page."""
    return codecs.BOM_UTF8 + _line(columns)


def _is_ours(path: Path) -> bool:
    """A spreadsheet that saves the file again drops the header's quotes."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(1024) in map(_header, (CLASS_COLUMNS, LABEL_COLUMNS, BOX_COLUMNS))


def require_csv_path(path: Path | None) -> None:
    if path and os.path.lexists(path) and not _is_ours(path):
        raise InputError(f"--csv {path} exists, and is not as spp wrote it; choose another name")


@contextmanager
def writing_csv(path: Path | None, columns: Iterable[str]) -> Iterator[Callable[[Row], None]]:
    """Give a function that adds a row. The file appears once the block has succeeded."""
    if path is None:
        yield lambda _: None
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    # Gathered apart, or `atomic_file` would blame this file for the block's other failures.
    with tempfile.TemporaryFile(dir=path.parent) as rows:

        def add(row: Row) -> None:
            rows.write(_line(map(row.get, columns)))

        yield add
        require_csv_path(path)
        rows.seek(0)
        with atomic_file(path) as file:
            file.write(_header(columns))
            shutil.copyfileobj(rows, file)
