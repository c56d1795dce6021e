"""Files of detections, in the VOC devkit's format and in COCO's."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any
from urllib.parse import unquote

import numpy as np

from spp_jax.atomic import write_text
from spp_jax.data.dataset import Dataset, Example
from spp_jax.data.detections import Detections
from spp_jax.data.files import files_in, read_json, read_lines
from spp_jax.data.formats.coco import id_key
from spp_jax.data.formats.folders import clean_name
from spp_jax.errors import InputError
from spp_jax.progress import warn_once

# Where it was read, the image's id, the class, the score and the box.
_Row = tuple[str, str, int, float, Sequence[float]]
_DEVKIT_PREFIX = re.compile(r"comp\d+(?:[-_][0-9a-f-]+)?_det_[^_]+_")
_ONE_BASED = np.array([1, 1, 0, 0])


def _image_id(example: Example) -> int | str:
    return example.name if example.coco_id is None else example.coco_id


def _category_ids(dataset: Dataset) -> Sequence[int | str]:
    return dataset.coco_category_ids or range(1, len(dataset.classes) + 1)


def _as_file_name(name: str) -> str:
    """Percent-encode whatever could lead out of a folder, or that some system forbids."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|%]', lambda match: f"%{ord(match[0]):02X}", name)


def write_results(
    path: Path, dataset: Dataset, examples: Sequence[Example], found: Sequence[Detections]
) -> None:
    """A `.json` path gets COCO's format; any other is a folder, with a devkit file per class."""
    rows = [
        (example, box, score, label)
        for example, each in zip(examples, found, strict=True)
        for box, score, label in zip(each.boxes, each.scores.tolist(), each.labels, strict=True)
    ]
    if path.suffix.lower() == ".json":
        entries = [
            {
                "image_id": _image_id(example),
                "category_id": _category_ids(dataset)[label],
                "bbox": [round(x, 3) for x in (*box[:2].tolist(), *(box[2:] - box[:2]).tolist())],
                "score": score,
            }
            for example, box, score, label in rows
        ]
        write_text(path, json.dumps(entries))
        return
    lines: list[list[str]] = [[] for _ in dataset.classes]
    for example, box, score, label in rows:
        corners = " ".join(f"{x:.3f}" for x in box + _ONE_BASED)
        lines[label].append(f"{example.name} {score!r} {corners}\n")
    for name, content in zip(dataset.classes, lines, strict=True):
        write_text(path / f"comp4_det_test_{_as_file_name(name)}.txt", "".join(content))


def _class_of_file(path: Path, classes: Sequence[str]) -> int | None:
    stem = clean_name(unquote(path.stem))
    if _DEVKIT_PREFIX.match(stem):
        names = [name for name in classes if name == _DEVKIT_PREFIX.sub("", stem, count=1)]
    else:
        names = [name for name in classes if stem == name or stem.endswith(f"_{name}")]
    return classes.index(max(names, key=len)) if names else None


def _devkit_rows(path: Path, classes: Sequence[str]) -> Iterator[_Row]:
    files: dict[int, Path] = {}
    for file in files_in(path, {".txt"}) if path.is_dir() else [path]:
        if (label := _class_of_file(file, classes)) is None:
            warn_once(f"{file} is not named after a class of the dataset, and was left out")
        elif files.setdefault(label, file) != file:
            raise InputError(f"{files[label]} and {file} both hold results for {classes[label]!r}")
    if not files:
        raise InputError(f"{path}: no results, which are named like comp4_det_test_<class>.txt")
    for label, file in files.items():
        for number, line in read_lines(file):
            place, (name, *fields) = f"{file}, line {number}", line.rsplit(maxsplit=5)
            try:
                score, x0, y0, x1, y1 = map(float, fields)
            except ValueError as error:
                raise InputError(f"{place}: expected image score xmin ymin xmax ymax") from error
            yield place, name, label, score, (x0 - 1, y0 - 1, x1, y1)


def _coco_rows(path: Path, dataset: Dataset) -> Iterator[_Row]:
    entries = read_json(path)
    if not isinstance(entries, list):
        raise InputError(f"{path}: COCO results are a list of detections")
    labels = {id_key(key): label for label, key in enumerate(_category_ids(dataset))}
    for number, entry in enumerate(entries):
        place = f"{path}, detection {number}"
        try:
            image, category = id_key(entry["image_id"]), id_key(entry["category_id"])
            score, x, y, width, height = map(float, (entry["score"], *entry["bbox"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{place}: expected image_id, category_id, score and bbox") from error
        if category not in labels:
            raise InputError(f"{place}: {dataset.name} has no category {category}")
        yield place, image, labels[category], score, (x, y, x + width, y + height)


def read_results(path: Path, dataset: Dataset, examples: Sequence[Example]) -> list[Detections]:
    """The detections of each example, from a COCO `.json`, or a devkit file or folder."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    is_coco = path.suffix.lower() == ".json"
    places = {example.name: index for index, example in enumerate(examples)}
    if is_coco:  # COCO's tools want numbers as ids, so 000012 may come back as 12.
        places |= {name.lstrip("0"): index for name, index in places.items() if name.isdigit()}
        places |= {id_key(_image_id(example)): index for index, example in enumerate(examples)}
    rows: list[list[Any]] = [[] for _ in examples]
    for place, image, label, score, box in (
        _coco_rows(path, dataset) if is_coco else _devkit_rows(path, dataset.classes)
    ):
        index = places.get(clean_name(image), places.get(PureWindowsPath(image).stem))
        if index is None:
            raise InputError(f"{place}: the image {image!r} is not in this split; see --split")
        if not all(map(math.isfinite, (score, *box))):
            raise InputError(f"{place}: the score and the box must be finite")
        rows[index].append((box, score, label))
    if not any(rows):
        warn_once(f"{path} holds no detections")
    return [Detections.of(*zip(*found, strict=True)) for found in rows]
