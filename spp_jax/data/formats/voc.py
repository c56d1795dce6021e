"""Folders of VOC annotations: the devkit's layout, ILSVRC's, or XML beside or near the images."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PureWindowsPath

from spp_jax.data.annotations import checked_objects
from spp_jax.data.dataset import Dataset, Example, split_named
from spp_jax.data.files import IMAGE_SUFFIXES, files_in, has_suffix, read_lines, subfolders, walk
from spp_jax.data.formats.folders import clean_name
from spp_jax.data.formats.voc_xml import VocFile, read_voc_file
from spp_jax.errors import InputError
from spp_jax.progress import track

_LIST_FOLDERS = ("ImageSets/Main", "ImageSets/DET", "ImageSets", "splits", ".")


def devkit_root(folder: Path) -> Path:
    """Descend from a parent of `VOCdevkit/VOC2007` to that folder."""
    years = [*folder.glob("VOCdevkit/*/Annotations"), *folder.glob("VOC*/Annotations")]
    if len(years) > 1:
        choices = ", ".join(sorted(str(path.parent) for path in years))
        raise InputError(f"{folder} holds several datasets; choose one of {choices}")
    return years[0].parent if years else folder


def _by_stem(paths: Iterable[Path]) -> dict[str, list[Path]]:
    groups = defaultdict(list)
    for path in paths:
        groups[clean_name(path.stem)].append(path)
    return groups


def _closest(path: Path, candidates: Sequence[Path]) -> Path:
    """Among files of one name, the one whose folders are most like those of `path`."""
    return min(candidates, key=lambda other: len(set(other.parent.parts) ^ set(path.parent.parts)))


def _read_list(path: Path, known: Mapping[str, list[Path]], problems: list[str]) -> list[Path]:
    members: dict[Path, None] = {}
    for number, line in read_lines(path):
        # The devkit's second column is a number; a name may hold spaces.
        names = (line, re.sub(r"\s+-?\d+$", "", line))
        entries = [Path(PureWindowsPath(name.strip('"')).as_posix()) for name in names]
        for entry in entries:
            has_extension = has_suffix(entry.name, {".xml", *IMAGE_SUFFIXES})
            if matches := known.get(clean_name(entry.stem if has_extension else entry.name)):
                members[_closest(Path(path.stem) / entry, matches)] = None
                break
        else:
            problems.append(f"{path}, line {number}: {line!r} has no usable annotation; left out")
    return list(members)


def _find_splits(root: Path, files: Sequence[Path], problems: list[str]) -> dict[str, list[Path]]:
    known = _by_stem(files)
    for folder in (root / name for name in _LIST_FOLDERS if (root / name).is_dir()):
        lists = {
            name: path
            for path in files_in(folder, {".txt"})
            # The devkit also keeps a list per class here, such as cat_train.txt.
            if (name := split_named(path.stem))
            or ("ImageSets" in folder.parts and "_" not in (name := path.stem))
        }
        if lists:
            return {name: _read_list(path, known, problems) for name, path in lists.items()}
    splits = defaultdict(list)
    for path in files:
        names = map(split_named, path.relative_to(root).parent.parts)
        splits[next(filter(None, names), "")].append(path)
    return {} if "" in splits else dict(splits)


def _image_folder(root: Path) -> Path:
    # Searching all of a devkit would also find its segmentation masks.
    return next((p for p in subfolders(root) if p.name in ("JPEGImages", "Data")), root)


def read_voc(root: Path, annotations: Sequence[Path]) -> Dataset:
    """Pair each XML file with the image of its own name: `<filename>` is too often wrong."""
    problems: list[str] = []
    files: dict[Path, VocFile] = {}
    for path in track(annotations, "reading annotations", len(annotations), "files"):
        try:
            files[path] = read_voc_file(path)
        except InputError as error:
            problems.append(f"{error}; left out")
    if not files:
        raise InputError(problems[0].removesuffix("; left out"))
    classes = sorted({raw.name for file in files.values() for raw in file.objects})
    labels = {name: index for index, name in enumerate(classes)}
    images = _by_stem(map(Path, walk(_image_folder(root), IMAGE_SUFFIXES)))
    namesakes, examples = _by_stem(files), {}
    for path, file in track(files.items(), "checking annotations", len(files), "files"):
        stem = clean_name(path.stem)
        image = _closest(path, images.get(stem) or [path.with_suffix(".jpg")])
        if file.filename and path.stem not in (file.filename, PureWindowsPath(file.filename).stem):
            file.notes.append(f"<filename> says {file.filename!r}; paired with {image.name}")
        objects = checked_objects(file.objects, image, file.size, labels, file.notes)
        name = stem if len(namesakes[stem]) == 1 else path.relative_to(root).as_posix()[:-4]
        examples[path] = Example(name, image, objects=objects)
        problems += [f"{path}: {note}" for note in file.notes]
    if len(annotations) > 1 and (unlabelled := sorted(set(images) - set(namesakes))):
        first = images[unlabelled[0]][0]
        problems.append(f"{len(unlabelled)} images have no annotation and were left out: {first}")
    splits = {
        name: [examples[path] for path in paths]
        for name, paths in _find_splits(root, list(files), problems).items()
    }
    everything = list(examples.values())
    return Dataset(str(root), "detection", tuple(classes), everything, splits, tuple(problems))
