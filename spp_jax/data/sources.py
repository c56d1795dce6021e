"""Recognising a dataset's layout."""

from __future__ import annotations

import os
from itertools import islice
from pathlib import Path

from spp_jax.data.dataset import Dataset, Task
from spp_jax.data.files import IMAGE_SUFFIXES, files_in, walk
from spp_jax.data.formats.coco import find_coco_files, read_coco
from spp_jax.data.formats.demo import DEMO, read_demo
from spp_jax.data.formats.folders import read_class_folders
from spp_jax.data.formats.names import Format
from spp_jax.data.formats.tfds import read_tfds
from spp_jax.data.formats.voc import devkit_root, read_voc
from spp_jax.errors import InputError
from spp_jax.progress import warn_once

_DESCRIPTIONS = {"classification": "one class per image", "detection": "boxes"}


def open_dataset(
    source: str | os.PathLike[str],
    task: Task | None = None,
    *,
    format: Format | None = None,
    images: str | os.PathLike[str] | None = None,
) -> Dataset:
    """Read `demo`, `tfds:NAME`, or a folder or annotation file. Images are decoded only later.

    With `task`, a dataset of the other kind is refused, and its problems are pointed out.
    """
    source = os.fspath(source)
    if source == DEMO:
        return read_demo(task or "classification")
    is_tfds = source.startswith("tfds:")
    dataset = read_tfds(source[5:]) if is_tfds else _read_path(Path(source).expanduser())
    if task and dataset.task != task:
        raise InputError(
            f"{source} is labelled with {_DESCRIPTIONS[dataset.task]}, and this needs "
            f"{_DESCRIPTIONS[task]}"
        )
    if task and dataset.problems:
        warn_once(
            f"{len(dataset.problems)} things in {source} were repaired or left out, which "
            f"spp inspect lists. The first: {dataset.problems[0]}"
        )
    return dataset


def _has_voc_files(folder: Path) -> bool:
    def is_voc(path: Path) -> bool:
        with path.open("rb") as file:
            return b"annotation" in file.read(4096).replace(b"\0", b"").lower()

    return any(is_voc(Path(name)) for name in islice(walk(folder, {".xml"}), 20))


def _read_path(path: Path) -> Dataset:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder (nor is it 'demo' or 'tfds:NAME')")
    if path.suffix.lower() == ".json" and path.is_file():
        return read_coco(str(path), [path])
    if path.is_file() and path.suffix.lower() != ".xml":
        raise InputError(f"{path}: expected a folder, a COCO .json file or a VOC .xml file")
    root = path.parent if path.is_file() else devkit_root(path)
    if path.is_file() or _has_voc_files(root):
        annotations = [path] if path.is_file() else [Path(name) for name in walk(root, {".xml"})]
        # Given only the annotations' folder, look for the images in its siblings.
        if root.name.lower() == "annotations" and not files_in(root, IMAGE_SUFFIXES):
            root = root.parent
        return read_voc(root, annotations)
    if coco_files := find_coco_files(root):
        return read_coco(str(root), coco_files)
    return read_class_folders(root)
