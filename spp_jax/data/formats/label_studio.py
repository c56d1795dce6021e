"""Label Studio's JSON: a list of tasks, each an image with regions in percent of its sides."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix, peek, read_json
from spp_jax.data.formats.outlines import ellipse_bounds, polygon_bounds
from spp_jax.data.formats.records import (
    Box,
    Claim,
    Labelled,
    Reading,
    Record,
    Shape,
    number,
    read_split_files,
    stated_size,
)
from spp_jax.data.images.resizing import Size
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import clean_name
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

INTERFACE = "labeling-interface.xml"
_LOCAL_FILES = "/data/local-files/?d="
_UPLOAD_PREFIX = re.compile(r"[0-9a-f]{8}-(?=.)")
_GEOMETRY = ("x", "y", "width", "height", "rotation", "radiusX", "radiusY", "points", "rle")
# What JSON-MIN says of an annotation, beside the task's data and the results.
_BOOKKEEPING = {"id", "annotator", "annotation_id", "created_at", "updated_at", "lead_time"}
_ONLY_CLASS = "object"
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)

_Value = Mapping[str, Any]


@dataclass(frozen=True)
class _Task:
    url: str
    # Each is the values of its results. The one to trust comes last.
    annotations: Sequence[Sequence[_Value]]
    predictions: Sequence[Sequence[_Value]] = ()


def _looks_like_tasks(path: Path) -> bool:
    text = peek(path, 2**16, and_end=True).lstrip()

    def has(*keys: str) -> bool:
        return any(f'"{key}"' in text for key in keys)

    is_whole = has("data") and has("result") and has("annotations", "completions", "predictions")
    is_minimal = has("annotation_id") and has("annotator", "lead_time")
    return is_whole or (text.startswith("[") and (is_minimal or has("rectanglelabels")))


def claim(inventory: Inventory) -> Claim:
    files = list(filter(_looks_like_tasks, inventory.candidates({".json"})))
    return Claim.of(files, "JSON files of Label Studio's tasks")


def _path_in(url: str) -> str:
    """
    >>> _path_in("/data/local-files/?d=my%20photos/a.jpg"), _path_in("s3://b/a.jpg?token=1")
    ('my photos/a.jpg', 'b/a.jpg')
    """
    if "/local-files" in url and "?d=" in url:
        return unquote(url.partition("?d=")[2])
    return unquote(url.partition("://")[2].partition("?")[0]) if "://" in url else unquote(url)


def _image_url(data: _Value) -> str:
    texts = {key: value for key, value in data.items() if isinstance(value, str)}
    urls = [url for url in texts.values() if has_suffix(_path_in(url), IMAGE_SUFFIXES)]
    if "image" in texts or len(urls) == 1:
        return texts.get("image") or urls[0]
    raise ValueError("no image, or several")


def _values(annotation: _Value) -> list[_Value]:
    """As JSON-MIN has them: each with the size of the image. A relation has no value."""
    return [{**result, **result["value"]} for result in annotation["result"] if "value" in result]


def _whole_task(entry: _Value) -> _Task:
    annotations = entry.get("annotations") or entry.get("completions") or []
    submitted = [a for a in annotations if not (a.get("was_cancelled") or a.get("skipped"))]
    submitted.sort(key=lambda a: (bool(a.get("ground_truth")), str(a.get("updated_at") or "")))
    # An export may give only the ids of the predictions.
    predictions = [each for each in entry.get("predictions") or () if isinstance(each, dict)]
    # Where someone skipped the task, nobody wants the model's guess in its place.
    guesses = [] if annotations else list(map(_values, predictions))
    return _Task(_image_url(entry["data"]), list(map(_values, submitted)), guesses)


def _minimal_task(entry: _Value) -> _Task:
    """JSON-MIN mixes the task's data with the results, and gives a lone choice as plain text."""
    url = _image_url(entry)
    fields = {k: v for k, v in entry.items() if k not in _BOOKKEEPING and v != url}
    lists = (value if isinstance(value, list) else [value] for value in fields.values())
    values = [value for each in lists for value in each if isinstance(value, dict)]
    texts = {key: value for key, value in fields.items() if isinstance(value, str)}
    chosen = [texts[key] for key in ("choice", "label") if key in texts] or list(texts.values())
    values += [{"choices": chosen}] if len(chosen) == 1 else []
    return _Task(url, [values] if entry.get("annotation_id", values) else [])


def _tasks(path: Path, problems: Problems) -> list[_Task]:
    document = read_json(path)
    tasks: dict[tuple[str, str], _Task] = {}
    for index, entry in enumerate(document if isinstance(document, list) else [document]):
        try:
            task = (_whole_task if isinstance(entry.get("data"), dict) else _minimal_task)(entry)
        except _MALFORMED:
            problems.add("dropped a task without one image and its results", path, f"task {index}")
            continue
        # JSON-MIN repeats a task for each of its annotations.
        if earlier := tasks.get(key := (task.url, str(entry.get("id", index)))):
            task = replace(task, annotations=[*earlier.annotations, *task.annotations])
        tasks[key] = task
    if not tasks:
        raise InputError(f"{path}: not Label Studio's JSON (it has no task about one image)")
    return list(tasks.values())


def _bounds(value: _Value, size: Size | None) -> Box:
    """In fractions. Turning needs the image's shape, since a percent differs along each side."""
    radians = math.radians(number(value.get("rotation") or 0))
    if radians and size is None:
        raise ValueError("turned, in an image of unknown shape")
    height, width = size or (1, 1)

    def pixels(x: object, y: object) -> tuple[float, float]:
        return number(x) * width / 100, number(y) * height / 100

    if "points" in value:
        box = polygon_bounds([each for point in value["points"] for each in pixels(*point)])
    elif "radiusX" in value:
        radii = pixels(value["radiusX"], value["radiusY"])
        box = ellipse_bounds(*pixels(value["x"], value["y"]), *radii, radians)
    else:
        # A rectangle turns clockwise about its first corner, and not about its centre.
        (x, y), (w, h) = pixels(value["x"], value["y"]), pixels(value["width"], value["height"])
        cos, sin = math.cos(radians), math.sin(radians)
        offsets = ((0, 0), (w, 0), (w, h), (0, h))
        corners = ((x + dx * cos - dy * sin, y + dx * sin + dy * cos) for dx, dy in offsets)
        box = polygon_bounds([each for corner in corners for each in corner])
    return box[0] / width, box[1] / height, box[2] / width, box[3] / height


def _names(value: _Value, key_ending: str) -> list[str]:
    lists = (v for key, v in value.items() if key.endswith(key_ending) and isinstance(v, list))
    return [clean_name(str(name)) for names in lists for name in names]


def _is_region(value: _Value) -> bool:
    return any(key in value for key in _GEOMETRY)


def _with_regions(record: Record, values: Sequence[_Value], problems: Problems) -> Record:
    sizes = (stated_size(v.get("original_height"), v.get("original_width")) for v in values)
    size = next(filter(None, sizes), None)
    # A region's outline, its label and its choices may be separate results.
    regions: dict[Box, list[_Value]] = {}
    for value in filter(_is_region, values):
        try:
            regions.setdefault(_bounds(value, size), []).append(value)
        except _MALFORMED:
            cause = "dropped a region that is not a whole rectangle, polygon or ellipse"
            problems.add(cause, record.origin, record.image)
    shapes = []
    for box, parts in regions.items():
        labels, choices = ([n for v in parts for n in _names(v, k)] for k in ("labels", "choices"))
        if not labels and not choices:
            cause = f"a region has no label, so it is an {_ONLY_CLASS!r}"
            problems.doubt(cause, record.origin, record.image)
        shapes += [Shape(name, box) for name in labels or choices[:1] or [_ONLY_CLASS]]
    return replace(record, shapes=tuple(shapes), size=size, is_relative=True)


def _record(path: Path, url: str) -> Record:
    image = _path_in(url)
    name = image.rpartition("/")[2]
    if "upload/" in image and (prefix := _UPLOAD_PREFIX.match(name)):
        return Record(path, name, former_name=name[prefix.end() :])
    return Record(path, image)


def _chosen(
    files: Sequence[tuple[Path, Sequence[_Task]]], problems: Problems
) -> list[tuple[Record, Sequence[_Value]]]:
    """People's annotations. A model's predictions count only if there are none at all."""
    is_annotated = any(task.annotations for _, tasks in files for task in tasks)
    chosen = []
    for path, tasks in files:
        if not any(task.annotations for task in tasks):
            if is_annotated:
                problems.note("has no submitted annotation, so it was not used", path)
                continue
            problems.doubt("has no submitted annotation, so a model's predictions were read", path)
        for task in tasks:
            record = _record(path, task.url)
            if not (found := task.annotations if is_annotated else task.predictions):
                problems.add(
                    "left out a task that was skipped or not annotated", path, record.image
                )
                continue
            if len(found) > 1:
                cause = "has several annotations; the ground truth, or else the last, was used"
                problems.note(cause, path, record.image)
            chosen.append((record, found[-1]))
    if not chosen:
        raise InputError(f"{files[0][0]}: none of its tasks has a submitted annotation")
    return chosen


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    tasks = read_split_files(files, partial(_tasks_of, problems=problems), problems)
    chosen = _chosen(tasks, problems)
    values = [value for _, found in chosen for value in found]
    consulted = [path.with_name(INTERFACE) for path in files]
    if any(map(_is_region, values)) or not any(_names(value, "choices") for value in values):
        records = [_with_regions(record, found, problems) for record, found in chosen]
        return Reading(records, consulted=consulted)
    records = []
    for record, found in chosen:
        labels = [name for value in found for name in _names(value, "choices") if name]
        records += [replace(record, label=label) for label in labels]
        if not labels:
            problems.add("has no choice, so left out", record.origin, record.image)
    return Reading(records, consulted=consulted)


def _tasks_of(path: Path, problems: Problems) -> tuple[Path, list[_Task]]:
    return path, _tasks(path, problems)


def images_in(path: Path) -> list[str]:
    """As `tasks_text` was given them: without the folder that holds them all."""
    return [_path_in(task.url).partition("/")[2] for task in _tasks(path, Problems())]


def _prediction(image: Labelled, classes: Sequence[str]) -> dict[str, object]:
    height, width = image.size
    found = zip(image.labels, image.boxes, image.probabilities, strict=True)
    results = [
        {
            "id": f"box{index}",
            "type": "rectanglelabels",
            "from_name": "label",
            "to_name": "image",
            "original_width": width,
            "original_height": height,
            "image_rotation": 0,
            "score": probability,
            "value": {
                "x": 100 * x0 / width,
                "y": 100 * y0 / height,
                "width": 100 * (x1 - x0) / width,
                "height": 100 * (y1 - y0) / height,
                "rotation": 0,
                "rectanglelabels": [classes[label]],
            },
        }
        for index, (label, (x0, y0, x1, y1), probability) in enumerate(found)
    ]
    # Sorting the tasks by this score brings the least certain first.
    score = min(image.probabilities, default=0.0)
    return {"model_version": "spp-jax", "score": score, "result": results}


def tasks_text(images: Sequence[Labelled], classes: Sequence[str], folder: Path) -> str:
    """For a server whose document root is the parent of `folder`, which holds the images."""
    tasks = [
        {
            "data": {"image": _LOCAL_FILES + quote(f"{folder.name}/{image.name}")},
            "predictions": [_prediction(image, classes)],
        }
        for image in images
    ]
    return json.dumps(tasks) + "\n"


def interface_text(classes: Sequence[str]) -> str:
    """The labelling interface whose names the predictions refer to."""
    view = Element("View")
    SubElement(view, "Image", name="image", value="$image", zoom="true")
    control = SubElement(view, "RectangleLabels", name="label", toName="image")
    for name in classes:
        SubElement(control, "Label", value=name)
    indent(view)
    return tostring(view, encoding="unicode") + "\n"
