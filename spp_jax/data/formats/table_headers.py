"""Finding the separator, the header and the meaning of the columns of a table."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix
from spp_jax.data.naming import clean_name, split_named

# Columns of true and false, with the split that each of the two stands for.
_FLAGS = {
    **dict.fromkeys(("isvalid", "isval", "isvalidation"), ("val", "train")),
    **dict.fromkeys(("istrain", "istraining", "istrainingimage"), ("train", "test")),
    "istest": ("test", "train"),
}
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
    "tags classid classindex labelid categoryid cls target diagnosis choice name",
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
    "split": "split subset set dataset partition usage " + " ".join(_FLAGS),
    "difficult": "difficult isdifficult",
    "crowd": "isgroupof iscrowd",
    "confidence": "confidence",
    "angle": "angle rotation theta",
    "unread": "bbox bboxes box boxes polygon points regionshapeattributes encodedpixels",
}
_MOST_TITLE_ROWS = 20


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

    @property
    def has_classes(self) -> bool:
        return "label" in self.columns or bool(self.class_columns)

    @property
    def unused_headings(self) -> list[str]:
        return [self.headings[index] for index in _unused(self.headings, self.columns)]

    def heading(self, role: str) -> str:
        return self.headings[self.columns[role]] if self.headings and role in self.columns else ""

    @property
    def flagged_splits(self) -> tuple[str, str] | None:
        """What true and false stand for, under a heading such as `is_valid`."""
        return _FLAGS.get(_plain(self.heading("split")))

    @property
    def has_boxes(self) -> bool:
        return bool({"x0", "x", "x1", "unread"} & set(self.columns))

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


def _unused(headings: Sequence[str], columns: Mapping[str, int]) -> list[int]:
    return [
        index
        for index, heading in enumerate(headings)
        if _plain(heading) not in ("", "id") and index not in columns.values()
    ]


def _are_splits(values: set[str]) -> bool:
    """One value alone may be a class of trains."""
    return len(values - {""}) > 1 and all(map(split_named, values - {""}))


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


def _with_classes(header: Header, body: Sequence[Sequence[str]]) -> Header | None:
    """Where no heading is known for the classes. None if this is no table of images after all."""
    others = _unused(header.headings, header.columns)
    values = {index: {row[index] for row in body} for index in others}

    def taking(index: int, is_guessed: bool) -> Header:
        columns = {**header.columns, "label": index}
        return replace(header, columns=columns, is_label_guessed=is_guessed)

    if header.has_boxes:
        texts = [index for index in others if _is_text(values[index])]
        return taking(texts[0], True) if len(texts) == 1 else header
    if len(others) > 1 and body and all(each <= {"0", "1"} for each in values.values()):
        return replace(header, class_columns=others)
    if not body or not all(
        has_suffix(row[header.columns["image"]], IMAGE_SUFFIXES) for row in body
    ):
        return None
    # Beside file names, a lone column whose values repeat can only be the class.
    if len(others) == 1 and 2 * len(values[others[0]]) <= len(body):
        return taking(others[0], False)
    return taking(others[0], True) if others and len(header.headings) == 2 else header


def _header_at(rows: Sequence[Sequence[str]], index: int, separator: str) -> Header | None:
    headings = rows[index]
    body = [row for row in rows[index + 1 :] if len(row) == len(headings) and any(row)]
    body = [row for row in body if not is_total(next(filter(None, row)))]
    if columns := _unheaded(headings):
        if len(headings) == 2 and _are_splits({row[1] for row in (headings, *body)}):
            columns = {"image": 0, "split": 1}
        return Header(separator, index, (), columns)
    columns = _roles_by_content(headings, body)
    if "image" not in columns:
        return None
    for other in _unused(headings, columns):
        if _are_splits({row[other] for row in body}):
            columns.setdefault("split", other)
    header = Header(separator, index + 1, headings, columns)
    return header if "label" in columns else _with_classes(header, body)


def find_header(text: str) -> Header | None:
    """The header of a table of boxes or of labels, from its first lines.

    >>> find_header("My birds\\nFile name;Species\\na.jpg;wren").columns
    {'image': 0, 'label': 1}
    """
    found: list[Header] = []
    for separator in ",;\t|":
        try:
            rows = list(islice(rows_of(text, separator), 2 * _MOST_TITLE_ROWS))
        except csv.Error:
            continue
        starts = range(min(len(rows), _MOST_TITLE_ROWS))
        headers = (_header_at(rows, index, separator) for index in starts)
        found += islice(filter(None, headers), 1)
    return max(found, key=lambda header: len(header.columns), default=None)
