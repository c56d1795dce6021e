"""PASCAL VOC XML, a file for each image: the devkit's, ILSVRC's, labelImg's and their kin."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from spp_jax.data.formats.outlines import centred_box, polygon_bounds, rotated_bounds
from spp_jax.data.formats.records import (
    Box,
    Claim,
    Labelled,
    Reading,
    Record,
    Shape,
    is_true,
    number,
    read_each,
    stated_size,
)
from spp_jax.data.formats.xml_files import opens_with, read_xml, text_at
from spp_jax.data.inventory import Inventory, in_folders_where
from spp_jax.data.naming import clean_name
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

_CORNERS = ("xmin", "ymin", "xmax", "ymax")


def devkit_root(folder: Path) -> Path:
    """Descend from a parent of `VOCdevkit/VOC2007` to that folder."""
    places = {*folder.glob("VOCdevkit/*/Annotations"), *folder.glob("VOC*/Annotations")}
    if len(places) > 1:
        choices = ", ".join(sorted(str(path.parent) for path in places))
        raise InputError(f"{folder} holds several datasets; choose one of {choices}")
    return places.pop().parent if places else folder


def is_label_file(path: Path) -> bool:
    return opens_with(path, "annotation")


def claim(inventory: Inventory) -> Claim:
    files = in_folders_where(is_label_file, inventory.candidates({".xml"}))
    return Claim.of(files, "XML files that open with <annotation>")


def _outline_bounds(outline: Element) -> Box:
    """Points are `<x1> <y1> <x2> ...`, or elements that each hold an `<x>` and a `<y>`."""
    xs, ys = (
        [number(item.text) for item in outline.iter() if re.fullmatch(rf"{axis}\d*", item.tag)]
        for axis in "xy"
    )
    return polygon_bounds([value for point in zip(xs, ys, strict=True) for value in point])


def _rotation(element: Element) -> float:
    """CVAT exports a turned box as the upright one, with an attribute in degrees."""
    for attribute in element.findall("attributes/attribute"):
        if text_at(attribute, "name") == "rotation":
            return math.radians(number(text_at(attribute, "value") or 0))
    return 0.0


def _bounds(element: Element, path: Path, problems: Problems) -> Box:
    # Direct children only: a <part> has a name and a box of its own.
    corners = [text_at(element, f"bndbox/{corner}") for corner in _CORNERS]
    if any(corners):
        x0, y0, x1, y1 = map(number, corners)
        if x0 == x1 or y0 == y1:  # A click, which the next step would make a pixel wide.
            return x0, y0, x1, y1
        if x1 < x0 or y1 < y0:
            problems.note("swapped the corners of an inverted box", path)
            x0, y0, x1, y1 = polygon_bounds([x0, y0, x1, y1])
        # VOC counts pixels from one and includes the last.
        return rotated_bounds((x0 - 1, y0 - 1, x1, y1), _rotation(element))
    if (turned := element.find("robndbox")) is not None and turned.find("cx") is not None:
        x, y, width, height = (number(text_at(turned, tag)) for tag in ("cx", "cy", "w", "h"))
        radians = number(text_at(turned, "angle") or 0)
        return rotated_bounds(centred_box(x, y, width, height), radians)
    for tag in ("polygon", "robndbox", "bndbox"):
        if (outline := element.find(tag)) is not None:
            return _outline_bounds(outline)
    raise ValueError("no box")


def _read_file(path: Path, problems: Problems) -> Record:
    root = read_xml(path)
    if root.tag != "annotation":
        raise InputError(f"{path}: not a VOC annotation (its root is <{root.tag}>)")
    shapes = []
    for element in root.findall("object"):
        if is_true(text_at(element, "deleted")):  # The LabelMe web tool keeps what was erased.
            continue
        name = clean_name(text_at(element, "name"))
        try:
            box = _bounds(element, path, problems)
        except ValueError:
            cause = "dropped an object whose corners are not four numbers, nor a polygon"
            problems.add(cause, path, repr(name))
            continue
        difficult = is_true(text_at(element, "difficult"))
        shapes.append(Shape(name, box, difficult, subcategory=text_at(element, "subcategory")))
    size = stated_size(text_at(root, "size/height"), text_at(root, "size/width"))
    if size is None:
        problems.note("no size is stated; the image's was used", path)
    return Record(path, text_at(root, "filename"), tuple(shapes), size=size)


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    records = read_each(files, partial(_read_file, problems=problems), problems)
    return Reading(list(records.values()), file_per_image=True)


def _fill(parent: Element, **texts: object) -> Element:
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)
    return parent


def label_text(image: Labelled, classes: Sequence[str]) -> str:
    """With the elements that labelImg writes, and corners that count from one."""
    root = _fill(Element("annotation"), folder=image.path.parent.name, filename=image.path.name)
    _fill(SubElement(root, "size"), width=image.size[1], height=image.size[0], depth=3)
    _fill(root, segmented=0)
    for label, (x0, y0, x1, y1) in zip(image.labels, image.boxes, strict=True):
        element = SubElement(root, "object")
        _fill(element, name=classes[label], pose="Unspecified", truncated=0, difficult=0)
        corners = (f"{value:.10g}" for value in (x0 + 1, y0 + 1, x1, y1))
        _fill(SubElement(element, "bndbox"), **dict(zip(_CORNERS, corners, strict=True)))
    indent(root)
    return tostring(root, encoding="unicode") + "\n"
