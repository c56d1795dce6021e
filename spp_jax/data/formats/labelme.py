"""labelme's JSON, a file for each image."""

from __future__ import annotations

import base64
import json
import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from spp_jax.data.files import peek, read_json
from spp_jax.data.formats.outlines import ellipse_bounds, polygon_bounds
from spp_jax.data.formats.records import (
    Box,
    Claim,
    Labelled,
    Reading,
    Record,
    Shape,
    number,
    read_each,
    stated_size,
)
from spp_jax.data.images.decoding import Deferred, UnreadableImageError
from spp_jax.data.inventory import Inventory, in_folders_where
from spp_jax.data.naming import clean_name
from spp_jax.data.problems import Problems
from spp_jax.data.spellings import real, relative
from spp_jax.errors import InputError

_WITHOUT_AREA = ("point", "points", "line", "linestrip")
# Of the layout that is written. labelme warns of a file from another major version.
_VERSION = "5.0.0"
_NOT_OBJECTS = ("__ignore__", "_background_")


def is_label_file(path: Path) -> bool:
    text = peek(path, and_end=True)
    return '"shapes"' in text or '"imagePath"' in text


def claim(inventory: Inventory) -> Claim:
    files = in_folders_where(is_label_file, inventory.candidates({".json"}))
    return Claim.of(files, "JSON files with shapes and an imagePath")


def _bounds(shape: Mapping[str, Any]) -> Box:
    coordinates = [number(value) for x, y in shape["points"] for value in (x, y)]
    if shape.get("shape_type") == "circle":  # Its centre, then a point on its edge.
        x, y, edge_x, edge_y = coordinates
        radius = math.hypot(edge_x - x, edge_y - y)
        return ellipse_bounds(x, y, radius, radius)
    return polygon_bounds(coordinates)


def _embedded_image(path: Path) -> bytes:
    try:
        # Only this ASCII is wanted, so the code page of the labels need not be known again.
        (data,) = re.findall(r'"imageData"\s*:\s*("[^"]*")', peek(path, -1))
        return base64.b64decode(json.loads(data))
    except ValueError as error:
        raise UnreadableImageError(f"{path}: its imageData cannot be decoded") from error


def _read_file(path: Path, problems: Problems) -> Record:
    document = read_json(path)
    if not isinstance(document, dict) or not isinstance(document.get("shapes"), list):
        raise InputError(f"{path}: not a labelme file (it has no 'shapes' list)")
    objects: dict[tuple[str, str], Box] = {}
    for index, shape in enumerate(document["shapes"]):
        try:
            name = "" if shape["label"] is None else clean_name(str(shape["label"]))
            kind = shape.get("shape_type") or "polygon"
            if kind in _WITHOUT_AREA or name in _NOT_OBJECTS:
                cause = "dropped a point, a line or a region to ignore, which is not an object"
                problems.add(cause, path, f"{kind} {name!r}")
                continue
            box = _bounds(shape)
        except (KeyError, TypeError, ValueError):
            problems.add("dropped a shape without a label and valid points", path, f"shape {index}")
            continue
        # Polygons of one label and group are the visible pieces of one object.
        is_piece = kind == "polygon" and shape.get("group_id") is not None
        key = name, f"group {shape['group_id']}" if is_piece else f"shape {index}"
        objects[key] = polygon_bounds([*objects.get(key, ()), *box])
    embedded = Deferred(str(path), partial(_embedded_image, path))
    return Record(
        path,
        str(document.get("imagePath") or ""),
        tuple(Shape(name, box) for (name, _), box in objects.items()),
        size=stated_size(document.get("imageHeight"), document.get("imageWidth")),
        embedded=embedded if document.get("imageData") else None,
    )


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    records = read_each(files, partial(_read_file, problems=problems), problems)
    return Reading(list(records.values()), file_per_image=True)


def label_text(image: Labelled, classes: Sequence[str], path: Path) -> str:
    """For a file at `path`, from whose folder labelme follows `imagePath`."""
    shapes: list[dict[str, object]] = [
        {
            "label": classes[label],
            "points": [box[:2], box[2:]],
            "group_id": None,
            "shape_type": "rectangle",
            "flags": {},
        }
        for label, box in zip(image.labels, image.boxes, strict=True)
    ]
    way = relative(real(image.path.parent) / image.path.name, real(path.parent))
    document: dict[str, object] = {
        "version": _VERSION,
        "flags": {},
        "shapes": shapes,
        "imagePath": way.as_posix(),
        "imageData": None,
        "imageHeight": image.size[0],
        "imageWidth": image.size[1],
    }
    return json.dumps(document, indent=2) + "\n"
