"""COCO JSON annotations. Crowd regions count as difficult objects."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

from spp_jax.data.annotations import RawObject, checked_objects, ordered_corners, stated_size
from spp_jax.data.dataset import Dataset, Example, split_named
from spp_jax.data.files import read_json, subfolders
from spp_jax.data.formats.folders import clean_name
from spp_jax.errors import InputError

_SECTIONS = ("images", "annotations", "categories")


def id_key(value: Any) -> str:
    """One spelling for 7, 7.0 and "7"."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _read_document(path: Path) -> dict[str, Any]:
    document = read_json(path)
    for section in _SECTIONS:
        if not isinstance(document, dict) or not isinstance(document.get(section), list):
            raise InputError(f"{path}: not COCO annotations (it has no {section!r} list)")
    for section, key in (("images", "file_name"), ("categories", "name")):
        for entry in document[section]:
            if not isinstance(entry, dict) or entry.get("id") is None or entry.get(key) is None:
                raise InputError(f"{path}: an entry of {section!r} lacks 'id' or {key!r}: {entry}")
    return document


def _split_of(path: Path) -> str | None:
    words = [*re.findall("[a-z]+", path.stem.lower()), path.parent.name]
    return next(filter(None, map(split_named, words)), None)


def _image_folders(path: Path) -> list[Path]:
    """Where exporters put images: beside the file, or a folder or two away."""
    here, split = path.parent, _split_of(path)
    folders = [here, *subfolders(here)]
    if here.name.lower().startswith(("annotation", "label")):
        folders += [here.absolute().parent, *subfolders(here.absolute().parent)]
    folders += [sub for folder in folders if folder.name == "images" for sub in subfolders(folder)]
    return sorted(folders, key=lambda folder: not (split and split in folder.name.lower()))


def _locate(file_name: str, folders: Sequence[Path]) -> Path:
    relative = Path(PureWindowsPath(file_name.strip()).as_posix())
    candidates = (folder / name for name in (relative, relative.name) for folder in folders)
    return next((path for path in candidates if path.is_file()), folders[0] / relative)


def _read_examples(
    path: Path, document: Mapping[str, Any], labels: Mapping[str, int], problems: list[str]
) -> list[Example]:
    names = {
        id_key(entry["id"]): clean_name(str(entry["name"])) for entry in document["categories"]
    }
    images = {id_key(entry["id"]): entry for entry in document["images"]}
    if len(images) < len(document["images"]):
        raise InputError(f"{path}: two images have the same id")
    objects = defaultdict(list)
    notes: dict[str, list[str]] = defaultdict(list)
    for number, entry in enumerate(document["annotations"]):
        try:
            key, name = (
                id_key(images[id_key(entry["image_id"])]["id"]),
                names[id_key(entry["category_id"])],
            )
            x, y, width, height = map(float, entry["bbox"])
        except (KeyError, TypeError, ValueError):
            problems.append(
                f"{path}: dropped annotation {number}: no known image, category or bbox"
            )
            continue
        box = ordered_corners(name, (x, y, x + width, y + height), notes[key])
        objects[key].append(RawObject(name, box, id_key(entry.get("iscrowd")) in ("1", "True")))
    folders, examples = _image_folders(path), []
    for key, entry in images.items():
        image = _locate(str(entry["file_name"]), folders)
        size = stated_size(entry.get("height"), entry.get("width"))
        checked = checked_objects(objects[key], image, size, labels, notes[key])
        examples.append(Example(image.stem, image, objects=checked, coco_id=entry["id"]))
        problems += [f"{path}, {image.name}: {note}" for note in notes[key]]
    return examples


def read_coco(name: str, paths: Sequence[Path]) -> Dataset:
    """One file is used whole. Several are splits, named after the file or its folder."""
    documents = {path: _read_document(path) for path in paths}
    ids = {
        clean_name(str(entry["name"])): entry["id"]
        for document in documents.values()
        for entry in document["categories"]
    }
    classes = tuple(sorted(ids))
    labels = {name: index for index, name in enumerate(classes)}
    problems: list[str] = []
    splits: dict[str, list[Example]] = {}
    for path, document in documents.items():
        examples = _read_examples(path, document, labels, problems)
        splits.setdefault(_split_of(path) or path.stem, []).extend(examples)
    everything = [example for examples in splits.values() for example in examples]
    named = splits if len(paths) > 1 else {}
    category_ids = tuple(ids[name] for name in classes)
    return Dataset(name, "detection", classes, everything, named, tuple(problems), category_ids)


def find_coco_files(folder: Path) -> list[Path]:
    """JSON files, in a folder or its children, that open or close like COCO annotations."""

    def looks_like_coco(path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(2**16)
            file.seek(max(0, path.stat().st_size - 2**16))
            sample = (head + file.read()).replace(b"\0", b"")
        return b'"categories"' in sample or (b'"file_name"' in sample and b'"bbox"' in sample)

    places = [folder, *subfolders(folder)]
    files = [path for place in places for path in sorted(place.glob("[!.]*.[jJ][sS][oO][nN]"))]
    # COCO's own folder also holds captions and keypoints.
    instances = [path for path in files if path.name.startswith("instances")]
    return [path for path in instances or files if looks_like_coco(path)]
