"""Finding the separator, the header and the meaning of the columns of a table."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix
from spp_jax.data.formats.records import number
from spp_jax.data.formats.table_splits import (
    FLAG_HEADINGS,
    SPLIT_HEADINGS,
    are_splits,
    split_column,
    tally,
)
from spp_jax.data.naming import clean_name

_TOTALS = re.compile(
    r"(grand |sub ?)?(totals?|totale|sum|summe|somme|gesamt|average|mean|count"
    r"|合计|总计|合計|итого)\W*",
    re.IGNORECASE,
)
# Headings in lower case and without punctuation, the most telling first.
_HEADINGS = {
    "image": "filename filenames file filepath filepaths imagepath imgpath imagename imgname "
    "imagefile imagefilename fname path image images img imageid imgid photo frame id idcode name",
    "label": "classname labelname categoryname class label labels classes category species breed "
    "tags classid classindex labelid categoryid cls target diagnosis choice genres "
    "findinglabels name",
    "x0": "xmin x1 left xtl minx bboxx1 bboxxmin bboxx bboxleft x",
    "y0": "ymin y1 top ytl miny bboxy1 bboxymin bboxy bboxtop y",
    "x1": "xmax x2 right xbr maxx bboxx2 bboxxmax",
    "y1": "ymax y2 bottom ybr maxy bboxy2 bboxymax",
    "x": "xcenter xcentre centerx centrex cx xc",
    "y": "ycenter ycentre centery centrey cy yc",
    "box_width": "bboxwidth boxwidth bboxw w",
    "box_height": "bboxheight boxheight bboxh h",
    "width": "imagewidth imgwidth width",
    "height": "imageheight imgheight height",
    "third_x": "x3",
    "third_y": "y3",
    "fourth_x": "x4",
    "fourth_y": "y4",
    "difficult": "difficult isdifficult",
    "crowd": "isgroupof iscrowd",
    "confidence": "confidence",
    "angle": "angle rotation theta",
    "unread": "bbox bboxes box boxes polygon points regionshapeattributes encodedpixels",
}
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "": False}
# A column with a slip in it is still a class, and the slip's row is reported.
_LEAST_SHARE_OF_MARKS = 0.8
# In a table with no boxes, a column of marks under such a heading is a class.
_BOX_ROLES = ("x0", "y0", "x1", "y1", "box_width", "box_height", "crowd", "angle", "unread")
# Beside columns of other things, a few columns of marks are more likely remarks than classes.
_MARKS_PER_OTHER_COLUMN = 3
_MOST_TITLE_ROWS = 20
HEADER_CHARACTERS = 2**14


@dataclass(frozen=True)
class Header:
    separator: str
    # The number of rows before the first one of data.
    length: int
    headings: Sequence[str]
    # The column that has each role.
    columns: Mapping[str, int]
    # Where each class has a column of 0s and 1s.
    class_columns: Sequence[int] = ()
    # Whether the column of classes was taken for want of another, and may be something else.
    is_label_guessed: bool = False
    # The split that true stands for, in each column such as `is_valid`.
    flags: Mapping[int, str] = field(default_factory=dict)
    # The headings beside `class_columns` of what may be classes too.
    passed_over: Sequence[str] = ()

    @property
    def has_classes(self) -> bool:
        return "label" in self.columns or bool(self.class_columns)

    @property
    def unused_headings(self) -> list[str]:
        return [self.headings[index] for index in _unused(self.headings, self.columns)]

    def heading(self, role: str) -> str:
        return self.headings[self.columns[role]] if self.headings and role in self.columns else ""

    @property
    def has_boxes(self) -> bool:
        return bool({"x0", "x", "x1", "unread"} & set(self.columns))

    @property
    def guess_columns(self) -> dict[str, int]:
        """In a table of a model's guesses from `spp classify --csv`: `rank`, and any `present`."""
        plain = list(map(_plain, self.headings))
        if self.has_boxes or "label" not in self.columns or not {"rank", "score"} <= set(plain):
            return {}
        return {role: plain.index(role) for role in ("rank", "present") if role in plain}

    @property
    def is_open_images(self) -> bool:
        return {"imageid", "labelname"} <= set(map(_plain, self.headings))


def rows_of(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"):
        yield [clean_name(cell) for cell in row]


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def is_total(cell: str) -> bool:
    return _TOTALS.fullmatch(cell) is not None


def mark_of(cell: str) -> bool | None:
    """What a cell under the heading of a class says. None if it is neither yes nor no.

    >>> [mark_of(cell) for cell in ("1,0", "FALSE", "", "2")]
    [True, False, False, None]
    """
    try:
        return {0.0: False, 1.0: True}.get(number(cell))
    except ValueError:
        return _WORDS.get(cell.lower())


def _unused(headings: Sequence[str], columns: Mapping[str, int]) -> list[int]:
    return [
        index
        for index, heading in enumerate(headings)
        if _plain(heading) not in ("", "id", *SPLIT_HEADINGS, *FLAG_HEADINGS)
        and index not in columns.values()
    ]


def _is_text(values: set[str]) -> bool:
    """As the names of classes are, and numbers, flags and paths are not."""
    other = re.compile(r"[\d\W]*|true|false|.*[/\\].*", re.IGNORECASE)
    names = (v for v in values if not other.fullmatch(v) and not has_suffix(v, IMAGE_SUFFIXES))
    return any(names)


def _roles(headings: Sequence[str]) -> dict[str, int]:
    free = {_plain(heading): index for index, heading in reversed(list(enumerate(headings)))}
    columns = {}
    for role, spellings in _HEADINGS.items():
        if found := next((name for name in spellings.split() if name in free), None):
            columns[role] = free.pop(found)
    # With no far corner, a plain width and height are the box's.
    is_sized = {"x0", "x"} & set(columns) and {"width", "height"} <= set(columns)
    if is_sized and not {"x1", "box_width"} & set(columns):
        columns["box_width"], columns["box_height"] = columns.pop("width"), columns.pop("height")
    return columns


def _unheaded(row: Sequence[str]) -> dict[str, int]:
    """The two layouts that are commonly saved with no header."""
    if not row or not has_suffix(row[0], IMAGE_SUFFIXES):
        return {}
    is_number = [bool(re.fullmatch(r"-?[\d.]*", cell)) for cell in row[1:]]
    if is_number == [True] * 4 + [False]:
        return {"image": 0, "x0": 1, "y0": 2, "x1": 3, "y1": 4, "label": 5}
    return {"image": 0, "label": 1} if len(row) == 2 else {}


def _column_of_files(headings: Sequence[str], body: Sequence[Sequence[str]]) -> int | None:
    """The one column whose cells all name local image files."""
    found = [
        index
        for index, heading in enumerate(headings)
        if not has_suffix(heading, IMAGE_SUFFIXES)
        and all(has_suffix(row[index], IMAGE_SUFFIXES) and "://" not in row[index] for row in body)
    ]
    return found[0] if body and len(found) == 1 else None


def _roles_by_content(headings: Sequence[str], body: Sequence[Sequence[str]]) -> dict[str, int]:
    """File names outweigh a bare `id`, which may be a row's number, and an unknown heading."""
    columns, files = _roles(headings), _column_of_files(headings, body)
    is_vague = "image" not in columns or _plain(headings[columns["image"]]) == "id"
    if files is None or not is_vague or "mask" in headings[files].lower():
        return columns
    found = _roles(["filename" if i == files else name for i, name in enumerate(headings)])
    # With no known heading at all, this may be any list of files.
    return found if "image" in columns or {"label", "x0", "x"} & set(found) else columns


def _with_class_columns(
    header: Header, columns: Sequence[int], body: Sequence[Sequence[str]]
) -> Header:
    """Beside `is_car` and `is_bus`, an `is_train` that marks just the other rows is a class."""
    unmarked = ["0" if any(mark_of(row[column]) for column in columns) else "1" for row in body]
    trains = [
        column
        for column, split in header.flags.items()
        if split == "train" and "1" in unmarked and [row[column] for row in body] == unmarked
    ]
    flags = {column: split for column, split in header.flags.items() if column not in trains}
    return replace(header, class_columns=[*columns, *trains], flags=flags)


def _with_marks(header: Header, body: Sequence[Sequence[str]]) -> Header | None:
    """If each class has a column of 0s and 1s."""
    if not body or {"x0", "y0"} <= set(header.columns) or {"x", "y"} <= set(header.columns):
        return None

    def has_marks(column: int) -> bool:
        cells = [mark_of(row[column]) for row in body if row[column]]
        return len(cells) - cells.count(None) >= _LEAST_SHARE_OF_MARKS * len(cells)

    def lists_marks(column: int) -> bool:
        """Whether it names the marked classes again."""
        marked = [(row, i) for row in body for i in marks if mark_of(row[i])]
        return bool(marked) and all(header.headings[i] in row[column] for row, i in marked)

    roles = {k: i for k, i in header.columns.items() if k not in _BOX_ROLES or not has_marks(i)}
    others = _unused(header.headings, roles)
    marks = list(filter(has_marks, others))
    rest = [column for column in others if column not in marks and not lists_marks(column)]
    found = replace(header, columns=roles, passed_over=[header.headings[i] for i in rest])
    if len(marks) < max(2, _MARKS_PER_OTHER_COLUMN * len(rest)) or found.has_boxes:
        return None
    # Columns that are merely empty are no classes.
    is_filled = any(row[column] for row in body for column in marks)
    return _with_class_columns(found, marks, body) if is_filled else None


def _with_classes(header: Header, body: Sequence[Sequence[str]]) -> Header | None:
    """Where no heading is known for the classes. None if this is no table of images after all."""
    others = _unused(header.headings, header.columns)
    values = {index: {row[index] for row in body} for index in others}

    def guessing(index: int) -> Header:
        return replace(header, columns={**header.columns, "label": index}, is_label_guessed=True)

    if marked := _with_marks(header, body):
        return marked
    if header.has_boxes:
        texts = [index for index in others if _is_text(values[index])]
        return guessing(texts[0]) if len(texts) == 1 else header
    if not body or not all(
        has_suffix(row[header.columns["image"]], IMAGE_SUFFIXES) for row in body
    ):
        return None
    # Beside file names, a lone column whose values repeat is likely to be the class.
    is_lone = len(others) == 1 and (
        len(header.headings) == 2 or 2 * len(values[others[0]]) <= len(body)
    )
    return guessing(others[0]) if is_lone else header


def _with_splits(header: Header, body: Iterable[Sequence[str]]) -> Header:
    plain = list(map(_plain, header.headings))
    flags = {
        index: FLAG_HEADINGS[name] for index, name in enumerate(plain) if name in FLAG_HEADINGS
    }
    headed = [plain.index(name) for name in SPLIT_HEADINGS if name in plain]
    others = _unused(header.headings, header.columns)
    tallies = tally(body, [*headed, *others])
    column = split_column(
        {c: tallies[c] for c in headed}, {c: tallies[c] for c in others}, bool(flags)
    )
    if column is None:
        return replace(header, flags=flags)
    return replace(header, columns={**header.columns, "split": column}, flags=flags)


def _data(rows: Iterable[Sequence[str]], headings: Sequence[str]) -> Iterator[Sequence[str]]:
    for row in rows:
        is_whole = len(row) == len(headings) and any(row) and row != headings
        if is_whole and not is_total(next(filter(None, row))):
            yield row


def _header_at(
    rows: Sequence[Sequence[str]], index: int, separator: str, rest: Iterable[Sequence[str]] = ()
) -> Header | None:
    """Only splits are judged by the `rest` of the rows too, as tables are often sorted by them."""
    headings = rows[index]
    body = list(_data(rows[index + 1 :], headings))
    whole = chain(body, _data(rest, headings))
    if columns := _unheaded(headings):
        if len(headings) == 2 and are_splits(tally(chain([headings], whole), [1])[1]):
            columns = {"image": 0, "split": 1}
        return Header(separator, index, (), columns)
    columns = _roles_by_content(headings, body)
    if "image" not in columns:
        return None
    header = Header(separator, index + 1, headings, columns)
    header = _with_splits(header, body if header.is_open_images else whole)
    return header if "label" in columns else _with_classes(header, body)


def find_header(text: str) -> Header | None:
    """The header of a table of boxes or of labels, from all of its text or the start.

    >>> find_header("My birds\\nFile name;Species\\na.jpg;wren").columns
    {'image': 0, 'label': 1}
    """
    found: list[Header] = []
    for separator in ",;\t|":
        try:
            rows = list(islice(rows_of(text[:HEADER_CHARACTERS], separator), 2 * _MOST_TITLE_ROWS))
        except csv.Error:
            continue
        starts = range(min(len(rows), _MOST_TITLE_ROWS))
        headers = (_header_at(rows, index, separator) for index in starts)
        found += islice(filter(None, headers), 1)
    if not (best := max(found, key=lambda each: len(each.columns) + len(each.flags), default=None)):
        return None
    with suppress(csv.Error):  # Reading the rows meets it again, and names the file.
        rest = rows_of(text, best.separator)
        rows = list(islice(rest, 2 * _MOST_TITLE_ROWS))
        return _header_at(rows, best.length - bool(best.headings), best.separator, rest) or best
    return best
