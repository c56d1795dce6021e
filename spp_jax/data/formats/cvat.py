"""CVAT for images: one XML file for a task or a project."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

from spp_jax.data.formats.outlines import ellipse_bounds, polygon_bounds, rotated_bounds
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
from spp_jax.data.formats.xml_files import opens_with, read_xml, text_at
from spp_jax.data.inventory import Inventory, in_folders_where
from spp_jax.data.naming import clean_name
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

_WITH_AREA = ("box", "polygon", "ellipse", "mask")


def claim(inventory: Inventory) -> Claim:
    is_cvat = partial(opens_with, tag="annotations")
    files = filter(is_cvat, in_folders_where(is_cvat, inventory.candidates({".xml"})))
    return Claim.of(list(files), "XML files that open with <annotations>")


def _bounds(shape: Element) -> Box:
    def values(*names: str) -> list[float]:
        return [number(shape.get(name)) for name in names]

    radians = math.radians(number(shape.get("rotation") or 0))
    if shape.tag == "box":
        x0, y0, x1, y1 = values("xtl", "ytl", "xbr", "ybr")
        return rotated_bounds((x0, y0, x1, y1), radians)
    if shape.tag == "ellipse":
        x, y, rx, ry = values("cx", "cy", "rx", "ry")
        return ellipse_bounds(x, y, rx, ry, radians)
    if shape.tag == "mask":
        x, y, width, height = values("left", "top", "width", "height")
        return x, y, x + width, y + height
    return polygon_bounds([float(value) for value in re.split("[,;]", shape.get("points", ""))])


def _read_image(image: Element, path: Path, problems: Problems) -> Record:
    name, shapes = image.get("name", ""), []
    for shape in image:
        label = clean_name(shape.get("label", ""))
        if shape.tag not in _WITH_AREA:
            problems.add(f"dropped a <{shape.tag}>, which gives no box", path, name)
            continue
        flags = {item.get("name") for item in shape.findall("attribute") if is_true(item.text)}
        try:
            shapes.append(Shape(label, _bounds(shape), "difficult" in flags))
        except ValueError:
            problems.add("dropped a shape whose coordinates are not numbers", path, name)
    size = stated_size(image.get("height"), image.get("width"))
    return Record(path, name, tuple(shapes), size=size, split=image.get("subset") or None)


def _tagged(images: Sequence[Element], path: Path, problems: Problems) -> list[Record]:
    """A task with only tags is a classification dataset."""
    records = []
    for image in images:
        record = Record(path, image.get("name", ""), split=image.get("subset") or None)
        records += [replace(record, label=clean_name(tag.get("label", ""))) for tag in image]
        if not len(image):
            problems.add("has no tag, so left out", path, record.image)
    return records


def _read_file(path: Path, problems: Problems) -> Reading:
    root = read_xml(path)
    images = root.findall("image")
    if root.find("track") is not None or not images:
        raise InputError(f"{path}: not annotated image by image; export it as 'CVAT for images'")
    if {shape.tag for image in images for shape in image} == {"tag"}:
        return Reading(_tagged(images, path, problems))
    declared = [
        clean_name(text_at(label, "name"))
        for label in root.findall("meta/*/labels/label")
        if text_at(label, "type") in ("", "any", "bbox", "rectangle", *_WITH_AREA)
    ]
    return Reading([_read_image(image, path, problems) for image in images], classes=declared)


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    readings = read_split_files(files, partial(_read_file, problems=problems), problems)
    return Reading(
        [record for reading in readings for record in reading.records],
        classes=[name for reading in readings for name in reading.classes if name],
    )
