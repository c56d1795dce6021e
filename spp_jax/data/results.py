"""Files of detections, in the VOC devkit's format and in COCO's."""

from __future__ import annotations

import json
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote

import numpy as np

from spp_jax.atomic import write_text
from spp_jax.data.code_pages import code_pages
from spp_jax.data.dataset import Dataset, Example
from spp_jax.data.detections import Detections
from spp_jax.data.files import files_in, read_json, read_lines
from spp_jax.data.formats.coco import id_key
from spp_jax.data.naming import clean_name
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError
from spp_jax.progress import warn_once

# Where it was read, the image's id, the class or its COCO id, the score and the box.
_Row = tuple[str, str, int | str, float, Sequence[float]]
_DEVKIT_PREFIX = re.compile(r"comp\d+(?:[-_][0-9a-f-]+)?_det_[^_]+_")
_ONE_BASED = np.array([1, 1, 0, 0])


def _image_ids(examples: Sequence[Example]) -> list[int | str]:
    """The annotations' own ids, unless images of several files share one. Then their names."""
    ids = [example.name if example.coco_id is None else example.coco_id for example in examples]
    is_unique = len(set(map(id_key, ids))) == len(ids)
    return ids if is_unique else [example.name for example in examples]


def _labels_by_id(classes: Sequence[str], stated: Mapping[int | str, str]) -> dict[int | str, int]:
    """Classes that have no id get the next free numbers."""
    labels = {name: label for label, name in enumerate(classes)}
    known = {key: labels[name] for key, name in stated.items() if name in labels}
    last = max((int(key) for key in map(id_key, stated) if key.isdecimal()), default=0)
    others = sorted(set(labels.values()) - set(known.values()))
    return known | dict(enumerate(others, start=last + 1))


def _category_labels(dataset: Dataset, examples: Sequence[Example]) -> list[dict[int | str, int]]:
    """What category ids mean for each example: each split's file may number them its own way."""
    default = dict(zip(dataset.coco_category_ids, dataset.classes, strict=False))
    stated = [example.category_names or default for example in examples]
    distinct = {id(names): names for names in stated}
    tables = {key: _labels_by_id(dataset.classes, names) for key, names in distinct.items()}
    return [tables[id(names)] for names in stated]


def _as_file_name(name: str) -> str:
    """Percent-encode whatever could lead out of a folder, or that some system forbids."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|%]', lambda match: f"%{ord(match[0]):02X}", name)


def write_results(
    path: Path, dataset: Dataset, examples: Sequence[Example], found: Sequence[Detections]
) -> None:
    """A `.json` path gets COCO's format; any other is a folder, with a devkit file per class."""
    examples = list(examples)
    rows = [
        (index, box, score, label)
        for index, each in zip(range(len(examples)), found, strict=True)
        for box, score, label in zip(each.boxes, each.scores.tolist(), each.labels, strict=True)
    ]
    if path.suffix.lower() == ".json":
        image_ids, tables = _image_ids(examples), _category_labels(dataset, examples)
        entries = [
            {
                "image_id": image_ids[index],
                "category_id": next(key for key, own in tables[index].items() if own == label),
                "bbox": [round(x, 3) for x in (*box[:2].tolist(), *(box[2:] - box[:2]).tolist())],
                "score": score,
            }
            for index, box, score, label in rows
        ]
        write_text(path, json.dumps(entries))
        return
    lines: list[list[str]] = [[] for _ in dataset.classes]
    for index, box, score, label in rows:
        corners = " ".join(f"{x:.3f}" for x in box + _ONE_BASED)
        lines[label].append(f"{examples[index].name} {score!r} {corners}\n")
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


def _coco_rows(path: Path) -> Iterator[_Row]:
    entries = read_json(path)
    if not isinstance(entries, list):
        raise InputError(f"{path}: COCO results are a list of detections")
    for number, entry in enumerate(entries):
        place = f"{path}, detection {number}"
        try:
            image, category = id_key(entry["image_id"]), id_key(entry["category_id"])
            score, x, y, width, height = map(float, (entry["score"], *entry["bbox"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{place}: expected image_id, category_id, score and bbox") from error
        yield place, image, category, score, (x, y, x + width, y + height)


def _indices_by_name(examples: Sequence[Example], is_coco: bool) -> dict[str, int]:
    """Every way in which a file of results may name an image."""
    # `test/a` has its folder only because another split has an `a` too.
    stems = [example.name.rpartition("/")[2] for example in examples]
    counts = Counter(stems)
    aliases = [(key, index) for index, example in enumerate(examples) for key in example.aliases]
    indices = {key: index for key, index in aliases if isinstance(key, str) and not counts[key]}
    indices |= {stem: index for index, stem in enumerate(stems) if counts[stem] == 1}
    indices |= {example.name: index for index, example in enumerate(examples)}
    if is_coco:  # COCO's tools want numbers as ids, so 000012 may come back as 12.
        numbers = {str(int(name)): index for name, index in indices.items() if name.isdecimal()}
        has_own_ids = any(example.coco_id is not None for example in examples)
        ids = {id_key(key): index for index, key in enumerate(_image_ids(examples))}
        if all(id_key(example.coco_id) in ids for example in examples):
            ids = {id_key(key): index for key, index in aliases if not isinstance(key, str)} | ids
        # An id that two files share must not be taken for the name of some other image.
        indices = ({} if has_own_ids else numbers) | indices | ids
    return indices


def read_results(
    path: Path, dataset: Dataset, examples: Sequence[Example], encoding: str | None = None
) -> list[Detections]:
    """The detections of each example, from a COCO `.json`, or a devkit file or folder.

    `encoding` is the code page of files that are not Unicode. By default, it is recognised.
    """
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    is_coco = path.suffix.lower() == ".json"
    examples = list(examples)
    places, tables = _indices_by_name(examples, is_coco), _category_labels(dataset, examples)
    distinct = {id(table): table for table in tables}
    labels = {key: {id_key(k): v for k, v in table.items()} for key, table in distinct.items()}
    rows: list[list[tuple[Sequence[float], float, int]]] = [[] for _ in examples]
    with code_pages(encoding) as pages:
        pages.peers = files_in(path, {".txt"}) if path.is_dir() else ()
        stated = list(_coco_rows(path) if is_coco else _devkit_rows(path, dataset.classes))
    pages.report(problems := Problems())
    problems.warn()
    named_as: dict[tuple[int, int, float, Sequence[float]], str] = {}
    for place, image, category, score, box in stated:
        index = places.get(clean_name(image), places.get(PureWindowsPath(image).stem))
        if index is None:
            raise InputError(f"{place}: the image {image!r} is not in this split; see --split")
        if not all(map(math.isfinite, (score, *box))):
            raise InputError(f"{place}: the score and the box must be finite")
        label = category if isinstance(category, int) else labels[id(tables[index])].get(category)
        if label is None:
            raise InputError(f"{place}: {dataset.name} has no category {category}")
        # A detector that ran on a file under each of its ids has found its objects once.
        if named_as.setdefault((index, label, score, box), image) == image:
            rows[index].append((box, score, label))
    if not any(rows):
        warn_once(f"{path} holds no detections")
    return [Detections.of(*zip(*found, strict=True)) for found in rows]
