"""Class folders, with or without train/val/test parents."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from spp_jax.data.dataset import Dataset, Example, LazyExamples, chain, split_named
from spp_jax.data.files import IMAGE_SUFFIXES, files_in, subfolders, walk
from spp_jax.data.formats.imagenet import label_flat_folder
from spp_jax.errors import InputError


def clean_name(name: str) -> str:
    """One spelling for a class name: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name.strip())


def _files_by_class(folder: Path, problems: list[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for child in subfolders(folder):
        if files := list(walk(child, IMAGE_SUFFIXES)):
            found.setdefault(clean_name(child.name), []).extend(files)
        else:
            problems.append(f"{child}: no images, so not a class")
    if found and (loose := files_in(folder, IMAGE_SUFFIXES)):
        problems.append(f"{folder}: {len(loose)} images outside any class folder were left out")
    return found


def _examples(root: Path, files: Mapping[str, list[str]], classes: list[str]) -> LazyExamples:
    paths = [path for name in classes for path in files.get(name, ())]
    labels = np.repeat(np.arange(len(classes)), [len(files.get(name, ())) for name in classes])

    def make(index: int) -> Example:
        path = Path(paths[index])
        return Example(path.relative_to(root).as_posix(), path, int(labels[index]))

    return LazyExamples(len(paths), make)


def read_class_folders(root: Path) -> Dataset:
    problems: list[str] = []
    parents = {name: path for path in subfolders(root) if (name := split_named(path.name))}
    # A class may be called "train". A split has class folders of its own.
    is_split = any(subfolders(parent) for parent in parents.values())
    groups = {name: _files_by_class(path, problems) for name, path in parents.items() if is_split}
    if not any(groups.values()):
        problems, is_split = [], False
        groups = {"all": _files_by_class(root, problems)}
    classes = sorted({name for files in groups.values() for name in files})
    if not classes:
        raise InputError(
            f"{root}: no dataset found. Expected a folder of images for each class, VOC XML "
            "files, or a COCO JSON file"
        )
    if is_split:
        others = [path for path in subfolders(root) if path not in parents.values()]
        problems += [f"{path}: not train, val or test, so left out" for path in others]
        if groups.get("val") == {}:
            groups["val"] = label_flat_folder(parents["val"], classes)
        for name in [name for name, files in groups.items() if not files]:
            problems.append(f"{parents[name]}: no class folders and no label file, so left out")
            del groups[name]
    for split, files in groups.items():
        problems += [f"class {c!r} has no image in {split}" for c in classes if c not in files]
        if split in ("train", "all"):
            problems += [f"class {c!r} has a single image" for c in files if len(files[c]) == 1]
    splits = {name: _examples(root, files, classes) for name, files in groups.items()}
    everything = chain(list(splits.values()))
    named = splits if is_split else {}
    return Dataset(str(root), "classification", tuple(classes), everything, named, tuple(problems))
