"""COCO JSON: a file for the dataset, or one for each split."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from spp_jax.data.files import peek, read_json
from spp_jax.data.formats.outlines import mask_bounds, polygon_bounds, rotated_bounds, unpack_runs
from spp_jax.data.formats.records import (
    Box,
    Claim,
    Labelled,
    Reading,
    Record,
    Shape,
    is_true,
    number,
    read_split_files,
    stated_size,
)
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import clean_name
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

_SECTIONS = ("images", "annotations", "categories")
# COCO's own download has these beside the files of instances.
_OTHER_TASKS = ("captions", "person_keypoints", "stuff", "panoptic", "image_info", "labels")


def id_key(value: object) -> str:
    """One spelling for 7, 7.0 and "7"."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _looks_like_coco(path: Path) -> bool:
    text = peek(path, 2**16, and_end=True)
    keys = {key for key in (*_SECTIONS, "file_name", "bbox", "segmentation") if f'"{key}"' in text}
    return len(keys) > 1 and bool(keys & {"categories", "file_name"})


def claim(inventory: Inventory) -> Claim:
    files = list(filter(_looks_like_coco, inventory.candidates({".json"})))
    with_instances = {path.parent for path in files if path.name.startswith("instances")}
    files = [
        path
        for path in files
        if not (path.parent in with_instances and path.name.startswith(_OTHER_TASKS))
    ]
    return Claim.of(files, "JSON files with images, annotations and categories")


def _read_document(path: Path) -> dict[str, Any]:
    document = read_json(path)
    for section in _SECTIONS:
        if not isinstance(document, dict) or not isinstance(document.get(section), list):
            raise InputError(f"{path}: not COCO annotations (it has no {section!r} list)")
    for section, key in (("images", "file_name"), ("categories", "name")):
        entries = document[section]
        for entry in entries:
            is_whole = isinstance(entry, dict) and entry.get(key) is not None
            if not is_whole or not isinstance(entry.get("id"), int | float | str):
                raise InputError(f"{path}: an entry of {section!r} lacks 'id' or {key!r}: {entry}")
        if section == "categories":  # Merged files repeat a category, which does no harm.
            entries = list({(id_key(e["id"]), str(e["name"])): e for e in entries}.values())
        if len({id_key(entry["id"]) for entry in entries}) < len(entries):
            raise InputError(f"{path}: two {section} have the same id")
    return document


def _segmentation_bounds(segmentation: Any) -> Box:
    if isinstance(segmentation, dict):
        counts = segmentation["counts"]
        runs = unpack_runs(counts) if isinstance(counts, str) else counts
        return mask_bounds(runs, int(segmentation["size"][0]))
    parts = segmentation if isinstance(segmentation[0], list) else [segmentation]
    return polygon_bounds([number(value) for part in parts for value in part])


def _bounds(entry: Mapping[str, Any]) -> Box:
    stated = [number(value) for value in entry.get("bbox") or ()]
    if (len(stated) != 4 or not any(stated)) and entry.get("segmentation"):
        return _segmentation_bounds(entry["segmentation"])
    x, y, width, height = stated
    # CVAT exports a turned box as the upright one, with an attribute in degrees.
    attributes = entry.get("attributes")
    degrees = attributes.get("rotation") if isinstance(attributes, dict) else 0
    radians = math.radians(degrees) if isinstance(degrees, int | float) else 0
    return rotated_bounds((x, y, x + width, y + height), radians)


def _category_names(document: Mapping[str, Any], used: set[str]) -> dict[int | str, str]:
    """Without the row that Roboflow adds as the parent of the real classes."""
    categories = document["categories"]
    parents = {
        str(entry.get("supercategory"))
        for entry in categories
        if entry.get("supercategory") != entry["name"]
    }
    names = [entry["name"] for entry in categories]
    return {
        entry["id"]: clean_name(str(entry["name"]))
        for entry in categories
        # The parent may also have the name of the only class.
        if id_key(entry["id"]) in used
        or not (
            str(entry["name"]) in parents
            or (entry.get("supercategory") == "none" and names.count(entry["name"]) > 1)
        )
    }


def _read_file(path: Path, problems: Problems) -> list[Record]:
    document = _read_document(path)
    entries = [entry if isinstance(entry, dict) else {} for entry in document["annotations"]]
    categories = _category_names(document, {id_key(e.get("category_id")) for e in entries})
    names = {id_key(key): name for key, name in categories.items()}
    images = {id_key(entry["id"]): entry for entry in document["images"]}
    shapes = defaultdict(list)
    for index, entry in enumerate(entries):
        image, category = id_key(entry.get("image_id")), id_key(entry.get("category_id"))
        try:
            box = _bounds(entry)
        except (LookupError, TypeError, ValueError, ArithmeticError):
            box = None
        if image not in images:
            fault = "whose image_id is not among the images"
        elif category not in names:
            fault = "whose category_id is not among the categories"
        elif box is None:
            fault = "with neither a bbox of four numbers nor a segmentation"
        else:
            shapes[image].append(Shape(names[category], box, crowd=is_true(entry.get("iscrowd"))))
            continue
        problems.add(f"dropped an annotation {fault}", path, f"annotation {index}")
    return [
        Record(
            path,
            str(entry["file_name"]),
            tuple(shapes[key]),
            size=stated_size(entry.get("height"), entry.get("width")),
            coco_id=entry["id"],
            category_names=categories,
        )
        for key, entry in images.items()
    ]


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    by_file = read_split_files(files, partial(_read_file, problems=problems), problems)
    records = [record for each in by_file for record in each]
    return Reading(records, files_are_splits=True, has_crowds=True)


def images_in(path: Path) -> list[str]:
    return [str(entry["file_name"]) for entry in _read_document(path)["images"]]


def document_text(images: Sequence[Labelled], classes: Sequence[str]) -> str:
    """Ids count from 1, as CVAT takes category 0 for no class."""
    objects = (
        (image_id, label, [x0, y0, round(x1 - x0, 2), round(y1 - y0, 2)])
        for image_id, image in enumerate(images, start=1)
        for label, (x0, y0, x1, y1) in zip(image.labels, image.boxes, strict=True)
    )
    document = {
        "info": {"description": "Model-labelled by spp-jax"},
        "licenses": [],
        "categories": [
            {"id": key, "name": name, "supercategory": ""} for key, name in enumerate(classes, 1)
        ],
        "images": [
            {"id": key, "file_name": image.name, "height": image.size[0], "width": image.size[1]}
            for key, image in enumerate(images, start=1)
        ],
        "annotations": [
            {
                "id": key,
                "image_id": image_id,
                "category_id": label + 1,
                "bbox": box,
                "area": round(box[2] * box[3], 2),
                "segmentation": [],
                "iscrowd": 0,
            }
            for key, (image_id, label, box) in enumerate(objects, start=1)
        ],
    }
    return json.dumps(document) + "\n"
