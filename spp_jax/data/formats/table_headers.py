"""Finding the separator, the header and the meaning of the columns of a table."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix
from spp_jax.data.naming import clean_name

# Headings in lower case and without punctuation, the most telling first.
_HEADINGS = {
    "image": "filename filenames file filepath filepaths imagepath imgpath imagename imgname "
    "imagefile imagefilename fname path image images img imageid imgid photo frame id idcode name",
    "label": "classname labelname categoryname class label labels classes category species breed "
    "classid classindex labelid categoryid target diagnosis choice name",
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
    "split": "split subset set dataset partition usage isvalid isval istrain istest",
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


def _header_at(rows: Sequence[Sequence[str]], index: int, separator: str) -> Header | None:
    headings = rows[index]
    if columns := _unheaded(headings):
        return Header(separator, index, (), columns)
    body = [row for row in rows[index + 1 :] if len(row) == len(headings) and any(row)]
    header = Header(separator, index + 1, headings, columns := _roles_by_content(headings, body))
    if "image" not in columns:
        return None
    if header.has_boxes or "label" in columns:
        return header
    others = [
        i
        for i, heading in enumerate(headings)
        if _plain(heading) not in ("", "id") and i not in columns.values()
    ]
    if len(others) > 1 and body and all(row[i] in ("0", "1") for row in body for i in others):
        return Header(separator, index + 1, headings, columns, others)
    # Beside file names, a lone column whose values repeat can only be the class.
    is_of_files = all(has_suffix(row[columns["image"]], IMAGE_SUFFIXES) for row in body)
    if len(others) == 1 and is_of_files and 2 * len({row[others[0]] for row in body}) <= len(body):
        return (
            Header(separator, index + 1, headings, columns | {"label": others[0]}) if body else None
        )
    return None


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
