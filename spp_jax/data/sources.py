"""The one way in: ask every format, choose among their readings, and account for every file."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, get_args

from spp_jax.data.assembly.accounting import (
    account,
    nothing_found,
    refuse_pointers,
    refuse_unread_sidecars,
)
from spp_jax.data.assembly.assemble import assemble
from spp_jax.data.assembly.choosing import Candidate, choose
from spp_jax.data.assembly.label_sets import Labelling, with_label_sets
from spp_jax.data.code_pages import CodePages, code_pages
from spp_jax.data.dataset import Dataset, Task
from spp_jax.data.exposure import on_one_scale
from spp_jax.data.files import has_suffix
from spp_jax.data.formats import coco, cvat, label_studio, labelme, tables, voc, yolo, yolo_config
from spp_jax.data.formats.demo import DEMO, read_demo
from spp_jax.data.formats.folders import read_class_folders
from spp_jax.data.formats.names import Format, LabelCount
from spp_jax.data.formats.records import Claim, Reading
from spp_jax.data.formats.saved import recorded_images
from spp_jax.data.formats.tfds import read_tfds
from spp_jax.data.inventory import (
    DOCUMENT_SUFFIXES,
    Inventory,
    inventory_of_folders,
    take_inventory,
)
from spp_jax.data.naming import is_secondary
from spp_jax.data.problems import Problems
from spp_jax.data.spellings import real, spelt_from, tidied
from spp_jax.errors import InputError, require_choice
from spp_jax.progress import warn_once


class _Reader(NamedTuple):
    claim: Callable[[Inventory], Claim]
    read: Callable[[Sequence[Path], Inventory, Problems], Reading]
    suffixes: Sequence[str]


# Where several say the same, the first is read: the earlier ones lose the least.
_READERS: dict[Format, _Reader] = {
    "voc": _Reader(voc.claim, voc.read, [".xml"]),
    "coco": _Reader(coco.claim, coco.read, [".json"]),
    "cvat": _Reader(cvat.claim, cvat.read, [".xml"]),
    "labelme": _Reader(labelme.claim, labelme.read, [".json"]),
    "label-studio": _Reader(label_studio.claim, label_studio.read, [".json"]),
    "yolo": _Reader(yolo.claim, yolo.read, [".txt"]),
    "csv": _Reader(tables.claim, tables.read, [".csv", ".tsv"]),
}
_DESCRIPTIONS = {
    "classification": "one class per image",
    "detection": "boxes",
    "multi-label": "several classes per image",
}
_COUNTS: dict[Task | None, LabelCount] = {"classification": "one", "multi-label": "several"}
# An annotation file may lie in a large folder, such as Downloads, which is not all searched.
_DEPTH_BESIDE_A_FILE = 4


def open_dataset(
    source: str | os.PathLike[str],
    task: Task | None = None,
    *,
    format: Format | None = None,
    images: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    label_separator: str | None = None,
) -> Dataset:
    """Read a dataset's annotations. Its images are decoded only later.

    Args:
      source: A folder, an annotation file, a YOLO `data.yaml`, `tfds:NAME`, or `demo`.
      task: Refuse a dataset of the other kind, and warn of this one's gravest problem. Any
        dataset can be read as "multi-label": an image then has the classes of its boxes.
      format: How it is annotated, where a folder can be read in several ways.
      images: The folder of the images, where they are elsewhere or there are several.
      encoding: The code page of text files that are not Unicode, such as `gbk`. By default, it
        is recognised.
      label_separator: What divides the classes in a cell of a CSV: a mark such as `;`, or
        `space`, or `none`. By default, it is recognised.

    >>> dataset = open_dataset("demo", "detection")
    >>> len(dataset.classes), len(dataset.for_fitting()), len(dataset.for_evaluation())
    (10, 120, 40)
    """
    labelling = Labelling(_COUNTS.get(task), label_separator)
    return open_labelled(source, task, labelling, format=format, images=images, encoding=encoding)


def open_labelled(
    source: str | os.PathLike[str],
    task: Task | None,
    labelling: Labelling,
    *,
    format: Format | None = None,
    images: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
) -> Dataset:
    """`open_dataset`. Unless `labelling` says "one", classification may turn out multi-label."""
    source = os.fspath(source)
    if format is not None:
        require_choice("--format", format, get_args(Format))
    if source == DEMO or source.startswith("tfds:"):
        if format or images:
            raise InputError(f"--format and --images are for files and folders, not for {source}")
        has_scenes = task == "detection" or labelling.count == "several"
        demo: Task = "detection" if has_scenes else "classification"
        dataset = read_demo(demo) if source == DEMO else read_tfds(source[5:])
    else:
        with code_pages(encoding) as pages:
            path = tidied(Path(source).expanduser())
            dataset = _read_path(path, task, labelling, format, images, pages)
    if labelling.separator and dataset.format != "csv":
        kind = dataset.format or source
        raise InputError(f"--label-separator is for a CSV of labels, and this is read as {kind}")
    may_have_several = task == "classification" and labelling.count is None
    if labelling.count == "several" or (may_have_several and dataset.task != task):
        dataset, task = dataset.as_multi_label(), task and "multi-label"
    if task and dataset.task != task:
        can_be_folders = task == "classification" and Path(source).is_dir() and not format
        raise InputError(
            f"{source} is labelled with {_DESCRIPTIONS[dataset.task]}, and this needs "
            f"{_DESCRIPTIONS[task]}"
            + (". If its folders are the classes, pass --format folders" if can_be_folders else "")
        )
    if task and dataset.problems:
        more = len(dataset.problems) - 1
        others = f" and {more} more" if more else ""
        warn_once(f"spp inspect {source} lists this problem{others}: {dataset.problems[0]}")
    return dataset


def _inventory_of(path: Path) -> Inventory:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder (nor is it 'demo' or 'tfds:NAME')")
    if path.is_dir():
        inventory = take_inventory(voc.devkit_root(path))
    elif has_suffix(path.name, DOCUMENT_SUFFIXES):
        inventory = take_inventory(path.parent, focus=path, depth=_DEPTH_BESIDE_A_FILE)
    else:
        advice = "unpack it first" if has_suffix(path.name, {".zip", ".tar", ".gz", ".tgz"}) else ""
        raise InputError(
            f"{path}: {advice or 'expected a folder, or a .json, .xml, .csv or .yaml file'}"
        )
    if inventory.root in inventory.closed:
        raise InputError(f"{inventory.root}: {inventory.closed[inventory.root]}")
    return _with_declared_folders(inventory)


def _with_declared_folders(inventory: Inventory) -> Inventory:
    """A `data.yaml` may be kept apart from the folders that it names."""
    try:
        config = yolo_config.find_config(inventory)
        folders = yolo_config.folders_of(config) if config else []
    except InputError:  # The reader meets this again, and says so if YOLO is what is read.
        return inventory
    if all(folder in inventory.images or folder in inventory.closed for folder in folders):
        return inventory
    depth = 0 if inventory.focus else None
    return take_inventory(inventory.root, focus=inventory.focus, depth=depth, also=folders)


def _claims(inventory: Inventory, format: Format | None) -> dict[Format, Claim]:
    claims = {name: reader.claim(inventory) for name, reader in _READERS.items()}
    if format in _READERS and not claims[format].files:
        # Reading the files that it might have claimed gives the exact cause.
        files = inventory.candidates(_READERS[format].suffixes)
        claims[format] = replace(claims[format], files=files)
    claims["folders"] = Claim((), "a folder of images for each class")
    return claims


def _candidate(
    format: Format,
    claim: Claim,
    inventory: Inventory,
    images: Inventory | None,
    labelling: Labelling,
    insist: bool,
) -> Candidate:
    problems = Problems()
    if format == "folders":
        dataset, consulted = read_class_folders(inventory, problems, insist=insist)
    else:
        reading = _READERS[format].read(claim.files, inventory, problems)
        reading = with_label_sets(reading, labelling, problems)
        dataset, consulted = assemble(reading, inventory, images, problems)
    return Candidate(format, claim, dataset, consulted, problems)


def _image_inventory(images: str | os.PathLike[str], format: Format | None) -> Inventory:
    if format == "folders":
        raise InputError("--images is for annotation files; class folders hold their own images")
    folder = tidied(Path(images).expanduser())
    if not folder.is_dir():
        raise InputError(f"--images {folder}: no such folder")
    if not any((inventory := take_inventory(folder)).images.values()):
        raise InputError(f"--images {folder}: there are no images in this folder")
    return inventory


def _images_of_saved_labels(inventory: Inventory) -> Inventory | None:
    """Those that `spp detect --save` noted, unless the labels have since been given others."""
    if (saved := recorded_images(inventory.root)) is None:
        return None
    root = spelt_from(inventory.root, saved.root)
    pool = inventory_of_folders(root, (root / folder for folder in saved.folders))
    noted = set(map(real, pool.images))
    others = (p for p, names in inventory.images.items() if names and real(p) not in noted)
    is_current = all(any(map(is_secondary, inventory.parts(place))) for place in others)
    return pool if is_current and any(pool.images.values()) else None


def _is_stray(
    format: Format, claim: Claim, folders: Sequence[Candidate], task: Task | None
) -> bool:
    """Whether unreadable files are just a few tables of something else, among class folders.

    Otherwise the folders must not stand in for annotations that could not be read.
    """
    if not folders or task == "detection" or format not in ("csv", "yolo"):
        return False
    dataset = folders[0].dataset
    return len(dataset.classes) > 1 and 2 * len(claim.files) <= len(dataset.examples)


def _read_path(
    path: Path,
    task: Task | None,
    labelling: Labelling,
    format: Format | None,
    images: str | os.PathLike[str] | None,
    pages: CodePages,
) -> Dataset:
    inventory = _inventory_of(path)
    pages.peers = inventory.files(DOCUMENT_SUFFIXES)
    pool = None if images is None else _image_inventory(images, format)
    if pool is None and format != "folders" and (task is None or labelling.count != "one"):
        pool = _images_of_saved_labels(inventory)
    claims = _claims(inventory, format)
    names = [name for name, claim in claims.items() if claim.files]
    if not inventory.focus and pool is None:
        names.append("folders")
    if format and format not in names:
        cause = "it is one file" if format == "folders" else f"it has {claims[format].reason}"
        raise InputError(f"{path}: not in the format {format}: {cause}")
    candidates, failures = [], {}
    for name in [format] if format else names:
        try:
            candidates.append(
                _candidate(name, claims[name], inventory, pool, labelling, bool(format))
            )
        except InputError as error:
            failures[name] = error
    has_annotations = any(each.format != "folders" for each in candidates)
    if format != "folders":
        refuse_pointers(inventory, claims, only_vital=has_annotations)
    if not has_annotations:
        if candidates and not format:
            refuse_unread_sidecars(inventory, candidates[0], failures)
        for name, failure in failures.items():
            if format or (
                name != "folders" and not _is_stray(name, claims[name], candidates, task)
            ):
                raise failure
    if not candidates:
        raise nothing_found(inventory, failures.get("folders"))
    chosen = choose(candidates, task)
    account(chosen, candidates, claims, failures, inventory)
    unused = {file for claim in claims.values() for file in claim.files} - {*chosen.claim.files}
    pages.report(chosen.problems, unused)
    pages.report_classes(chosen.problems, chosen.dataset.classes)
    dataset = on_one_scale(chosen.dataset, chosen.problems)
    found = chosen.problems.grouped()
    return replace(
        dataset,
        name=str(inventory.focus or inventory.root),
        problems=tuple(map(str, found)),
        format=chosen.format,
        problem_groups=found,
    )
