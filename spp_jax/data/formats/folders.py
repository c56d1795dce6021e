"""Class folders, with or without train/val/test parents.

There is nothing to pair, so this format makes its examples directly and lazily: a record for each
of ImageNet's 1.28 million files would cost too much.
"""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import TypeAlias

from spp_jax.data.dataset import Dataset, Example, LazyExamples, chain
from spp_jax.data.formats.imagenet import find_label_file, label_flat_folder
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import (
    clean_name,
    is_layout_name,
    is_only_a_split,
    is_secondary,
    split_in,
    split_named,
)
from spp_jax.data.problems import Problems
from spp_jax.data.spellings import real, real_files
from spp_jax.errors import InputError

# For each class, folders with the names of its images in them.
_Files: TypeAlias = dict[str, list[tuple[Path, Sequence[str]]]]
_WHOLE = "all"
_NOT_CLASSES = ("backup", "drawn", "out", "output", "results", "runs", "thumbnails", "tmp")
# Names for parts of a layout that are also things to tell apart, as photos are from paintings.
_EVERYDAY_NAMES = ("boxes", "drawings", "frames", "photos", "pictures")


@dataclass(frozen=True)
class _Tree:
    images: Mapping[Path, Sequence[str]]
    # Only the subfolders that have images, at any depth.
    children: Mapping[Path, Sequence[Path]]

    def below(self, folder: Path) -> Iterator[tuple[Path, Sequence[str]]]:
        if self.images[folder]:
            yield folder, self.images[folder]
        for child in self.children[folder]:
            yield from self.below(child)

    def by_class(self, parents: Sequence[Path]) -> _Files:
        files: _Files = {}
        for child in (child for parent in parents for child in self.children[parent]):
            files.setdefault(clean_name(child.name), []).extend(self.below(child))
        return files


def _tree(inventory: Inventory) -> _Tree:
    children: dict[Path, list[Path]] = defaultdict(list)
    for folder in reversed(inventory.images):
        if folder != inventory.root and (inventory.images[folder] or children[folder]):
            children[folder.parent].append(folder)
    return _Tree(inventory.images, {key: children[key][::-1] for key in inventory.images})


def _split_folders(tree: _Tree, parent: Path) -> dict[str, list[Path]]:
    """A name such as `seg_train` counts only beside another split, and never over `train`."""
    named = defaultdict(list)
    for child in tree.children[parent]:
        if split := split_in(child.name):
            named[split].append(child)
    is_nested = any(tree.children[folder] for folders in named.values() for folder in folders)
    is_lenient = len(named) > 1 and is_nested
    chosen = {
        split: [folder for folder in folders if split_named(folder.name)]
        or [folder for folder in folders if is_lenient or is_only_a_split(folder.name)]
        for split, folders in named.items()
    }
    return {split: folders for split, folders in chosen.items() if folders}


def _has_splits(tree: _Tree, parent: Path) -> bool:
    """A class may be called "train". A split has class folders of its own."""
    splits = _split_folders(tree, parent)
    return any(tree.children[folder] for folders in splits.values() for folder in folders)


def _unwrapped(tree: _Tree, folder: Path) -> Path:
    """Enter the folders that unzipping leaves around a dataset."""
    children = tree.children[folder]
    holders = [c for c in children if _has_splits(tree, c) and len(_split_folders(tree, c)) > 1]
    if len(children) == 1 and (holders or not split_named(children[0].name)):
        return _unwrapped(tree, children[0]) if tree.children[children[0]] else folder
    # A wrapper may have a name such as test_data.
    outer = [split for splits in _split_folders(tree, folder).values() for split in splits]
    if any(tree.children[split] and split not in holders for split in outer):
        return folder
    if len(holders) > 1:
        names = ", ".join(map(str, holders))
        raise InputError(f"{folder} holds several datasets; choose one of {names}")
    if holders:
        return _unwrapped(tree, holders[0])
    nested = [child for child in children if len(tree.children[child]) > 1]
    return nested[0] if len(nested) == 1 and is_layout_name(nested[0].name) else folder


def _inside_split(tree: _Tree, folder: Path) -> Path:
    """From `train` to `train/train` or `train/images`, if that is all there is."""
    children = tree.children[folder]
    if len(children) != 1:
        return folder
    (child,) = children
    is_repeated = split_in(child.name) == split_in(folder.name) and (
        tree.children[child] or split_in(child.name) != "train"
    )
    return _inside_split(tree, child) if is_repeated or is_layout_name(child.name) else folder


def _splits_of_classes(tree: _Tree, root: Path, consulted: list[Path]) -> dict[str, _Files]:
    parents = {
        split: [_inside_split(tree, folder) for folder in folders]
        for split, folders in _split_folders(tree, root).items()
    }
    groups = {split: tree.by_class(folders) for split, folders in parents.items()}
    if groups.get("val") == {} and (labels := find_label_file(flat := parents["val"][0])):
        classes = sorted({name for files in groups.values() for name in files})
        by_class = label_flat_folder(flat, tree.images[flat], labels, classes)
        groups["val"] = {name: [(flat, images)] for name, images in by_class.items()}
        consulted.append(labels)
    return {split: files for split, files in groups.items() if files}


def _classes_of_splits(tree: _Tree, root: Path) -> dict[str, _Files]:
    """The layout `cat/train`, `cat/test`, or nothing if some class is not divided so."""
    groups: dict[str, _Files] = defaultdict(dict)
    for child in tree.children[root]:
        if not (splits := _split_folders(tree, child)):
            return {}
        for split, folders in splits.items():
            files = [entry for folder in folders for entry in tree.below(folder)]
            groups[split].setdefault(clean_name(child.name), []).extend(files)
    return dict(groups) if len(tree.children[root]) > 1 else {}


def _unsplit_classes(tree: _Tree, root: Path) -> _Files:
    files, splits = tree.by_class([root]), _split_folders(tree, root)
    names = ", ".join(files)
    if len(splits) > 1 or (files and all(map(split_in, files)) and (splits or len(files) > 1)):
        raise InputError(
            f"{root}: the folders are named like splits ({names}), and nothing labels their "
            "images. Put class folders in them, or add a CSV of filename,label. "
            "If they are classes, pass "
            "--format folders"
        )
    plain = [
        name
        for name in files
        if name.lower() in _EVERYDAY_NAMES or not (is_layout_name(name) or is_secondary(name))
    ]
    if len(plain) < 2 and any(map(is_layout_name, files)):
        raise InputError(
            f"{root}: nothing labels the images in {names}. If these folders are classes, pass "
            "--format folders"
        )
    # A lone "train" beside other classes is a vehicle. A lone "test" is not a class.
    held_out = {f.name for split, folders in splits.items() if split != "train" for f in folders}
    return {name: entries for name, entries in files.items() if name not in held_out}


def _once_each(files: _Files, inventory: Inventory, problems: Problems) -> _Files:
    """Without the links to an image that its class already has."""

    def distinct(
        runs: Sequence[tuple[Path, Sequence[str]]],
    ) -> Iterator[tuple[Path, Sequence[str]]]:
        folders = [folder for folder, _ in runs]
        if inventory.with_links.isdisjoint(folders) and len(set(map(real, folders))) == len(runs):
            yield from runs
            return
        targets = real_files(folder / name for folder, names in runs for name in names)
        first = {target: path for path, target in reversed(targets.items())}
        for path in (path for path, target in targets.items() if first[target] != path):
            cause = "another path to an image that is used once"
            problems.note(cause, path, str(first[targets[path]]))
        for folder, names in runs:
            yield folder, [name for name in names if first[targets[folder / name]] == folder / name]

    return {name: list(distinct(runs)) for name, runs in files.items()}


def _examples(root: Path, files: _Files, classes: Sequence[str]) -> LazyExamples:
    runs = [
        (folder, "".join(f"{part}/" for part in folder.relative_to(root).parts), names, label)
        for label, name in enumerate(classes)
        for folder, names in files.get(name, ())
    ]
    starts = [0, *accumulate(len(names) for _, _, names, _ in runs)]

    def make(index: int) -> Example:
        run = bisect_right(starts, index) - 1
        folder, prefix, names, label = runs[run]
        name = names[index - starts[run]]
        return Example(prefix + name, folder / name, label)

    return LazyExamples(starts[-1], make)


def _report(
    inventory: Inventory, tree: _Tree, groups: Mapping[str, _Files], problems: Problems
) -> None:
    classes = sorted({name for files in groups.values() for name in files})
    used = {folder for files in groups.values() for runs in files.values() for folder, _ in runs}
    for folder in (folder for folder in tree.images if folder not in used):
        parts = inventory.parts(folder)
        if parts and is_only_a_split(parts[-1]) and not tree.children[folder]:
            cause = "in a split with no class folders and no label file, so left out"
        elif tree.children[folder] or _WHOLE in groups or not parts:
            cause = "outside any class folder, so left out"
        else:
            cause = "not in a class folder of train, val or test, so left out"
        for name in tree.images[folder]:
            problems.add(cause, folder / name)
    parents = {folder.parent for folder in used}
    for folder, names in tree.images.items():
        if folder.parent in parents and not names and not tree.children[folder]:
            problems.note("no images, so not a class", folder)
    for split, files in groups.items():
        counts = Counter({c: sum(len(names) for _, names in runs) for c, runs in files.items()})
        for name in classes:
            if not counts[name]:
                problems.add(f"a class has no image in {split}", repr(name))
            elif counts[name] == 1 and split in ("train", _WHOLE):
                where = "" if split == _WHOLE else f" in {split}"
                problems.add(f"class {name!r} has a single image{where}")


def _report_odd_classes(
    tree: _Tree, root: Path, classes: Sequence[str], problems: Problems
) -> None:
    if len(classes) == 1:
        problems.add("the only class, and a classifier needs two", repr(classes[0]))
    known = set(classes)
    for name in classes:
        stem = re.split(r"[ _.(-]", name)[0]
        is_copy = stem != name and stem in known and is_secondary(name[len(stem) :])
        if is_copy or is_layout_name(name) or name.lower() in _NOT_CLASSES:
            problems.doubt(
                "taken for a class, though named like a backup, an output or a folder of files",
                repr(name),
            )
    children = [child for child in tree.children[root] if clean_name(child.name) in known]
    nested = [child for child in children if len(tree.children[child]) > 1]
    if len(nested) == 1 < len(children) and not tree.images[nested[0]]:
        problems.doubt(
            "taken for one class; if its folders are the classes, give it alone", nested[0]
        )
    # As in fold1/cat and fold2/cat. Nothing tells this from cat/indoor and dog/indoor.
    inner = {tuple(folder.name for folder in tree.children[child]) for child in children}
    if len(inner) == 1 < len(nested) and not all(map(split_in, names := inner.pop())):
        cause = "every class has the same folders in it; if those are the classes, give one parent"
        problems.doubt(f"{cause} alone", nested[0], ", ".join(names[:3]))


def read_class_folders(
    inventory: Inventory, problems: Problems, *, insist: bool = False
) -> tuple[Dataset, list[Path]]:
    """The dataset, and the label files that it took. `insist` makes any folder a class."""
    tree = _tree(inventory)
    root = _unwrapped(tree, inventory.root)
    consulted: list[Path] = []
    groups = _splits_of_classes(tree, root, consulted) if _has_splits(tree, root) else {}
    groups = groups or _classes_of_splits(tree, root)
    groups = groups or {_WHOLE: tree.by_class([root]) if insist else _unsplit_classes(tree, root)}
    classes = sorted({name for files in groups.values() for name in files})
    if not classes:
        raise InputError(f"{root}: no folders of images, one for each class")
    groups = {split: _once_each(files, inventory, problems) for split, files in groups.items()}
    _report(inventory, tree, groups, problems)
    _report_odd_classes(tree, root, classes, problems)
    splits = {split: _examples(root, files, classes) for split, files in groups.items()}
    everything, named = chain(list(splits.values())), {} if _WHOLE in splits else splits
    return Dataset(
        str(inventory.root), "classification", tuple(classes), everything, named
    ), consulted
