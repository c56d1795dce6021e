"""One PASCAL VOC annotation file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from spp_jax.data.annotations import RawObject, ordered_corners, stated_size
from spp_jax.data.files import decode, marked_encoding, read_bytes
from spp_jax.data.formats.folders import clean_name
from spp_jax.data.images.resizing import Size
from spp_jax.data.limits import MAX_XML_BYTES
from spp_jax.errors import InputError

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_CORNERS = ("xmin", "ymin", "xmax", "ymax")


@dataclass(frozen=True)
class VocFile:
    objects: list[RawObject]
    size: Size | None
    filename: str
    notes: list[str]


def _parse(path: Path) -> Element:
    content = read_bytes(path, MAX_XML_BYTES)
    match = _DECLARED_ENCODING.match(content)
    declared = match[1].decode() if match else "utf-8"
    # A declaration that reads as ASCII is not in UTF-16, whatever it says.
    encoding = marked_encoding(content) or ("utf-8" if "utf" in declared.lower() else declared)
    # Decoding here, not in the XML parser, admits multi-byte encodings such as GBK.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", decode(path, content, encoding))
    try:
        root = fromstring(text)
    except DefusedXmlException as error:
        raise InputError(f"{path}: XML entities are refused") from error
    except ParseError as error:
        raise InputError(f"{path}: not valid XML ({error})") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _read_object(element: Element, notes: list[str]) -> RawObject | None:
    # Direct children only: a <part> has a name and a box of its own.
    name = clean_name(_text(element, "name"))
    texts = [_text(element, f"bndbox/{corner}") for corner in _CORNERS]
    try:
        corners = [float(text) for text in texts]
    except ValueError:
        notes.append(f"dropped a {name!r} box whose corners {texts} are not four numbers")
        return None
    x0, y0, x1, y1 = ordered_corners(name, corners, notes)
    if not name or x0 == x1 or y0 == y1:
        notes.append(f"dropped a {name!r} box with no {'extent' if name else 'name'}")
        return None
    difficult = _text(element, "difficult").lower() in ("1", "1.0", "true", "yes")
    # VOC counts pixels from one and includes the last.
    return RawObject(name, (x0 - 1, y0 - 1, x1, y1), difficult, _text(element, "subcategory"))


def read_voc_file(path: Path) -> VocFile:
    root = _parse(path)
    if root.tag != "annotation":
        raise InputError(f"{path}: not a VOC annotation (its root is <{root.tag}>)")
    notes: list[str] = []
    objects = [raw for item in root.findall("object") if (raw := _read_object(item, notes))]
    size = stated_size(_text(root, "size/height"), _text(root, "size/width"))
    if size is None:
        notes.append("no size is stated; the image's was used")
    return VocFile(objects, size, _text(root, "filename"), notes)
