"""Saving a model's detections as labels, to be corrected in an annotation tool."""

from __future__ import annotations

import os
import posixpath
import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from types import TracebackType
from typing import Self, get_args

import numpy as np

from spp_jax.atomic import write_text
from spp_jax.data.detections import Detections
from spp_jax.data.files import IMAGE_SUFFIXES, files_in, read_lines
from spp_jax.data.formats import coco, label_studio, labelme, voc, yolo, yolo_config
from spp_jax.data.formats.names import LabelFormat
from spp_jax.data.formats.records import Labelled
from spp_jax.data.formats.saved import NOTE, SavedImages, record_images, recorded_images
from spp_jax.data.naming import clean_name
from spp_jax.data.spellings import real, tidied
from spp_jax.errors import InputError, require_choice
from spp_jax.progress import warn_once

# Formats with a file for each image: its folder, its suffix, and how one is recognised.
_OWN_FILES = {
    "yolo": (yolo.DRAFTS, ".txt", yolo.is_label_file),
    "voc": ("", ".xml", voc.is_label_file),
    "labelme": ("", ".json", labelme.is_label_file),
}
# Formats with one file: its name, and the images that one holds.
_ONE_FILE = {
    "coco": ("annotations.json", coco.images_in),
    "label-studio": ("tasks.json", label_studio.images_in),
}
_CONFIG, _LISTING, _LISTED_UNDER = "data.yaml", "train.txt", "images/train/"
# A process that is killed loses no more than this of the files that are about all the images.
_SECONDS_BETWEEN_SAVES = 30.0
# XML cannot hold these, and they would end a line of a list.
_UNWRITABLE = re.compile("[\x00-\x1f\x85\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_MIRRORS = ("labels", "annotations", "Annotations")
_ELSEWHERE = "save into another folder"


def _located(image: str | os.PathLike[str]) -> Path:
    """One spelling for a path. A link to an image keeps its own name."""
    path = Path(image)
    return real(path.parent) / path.name


def _named(images: Sequence[Path], folder: Path) -> tuple[Path, dict[Path, str]]:
    """The folder of the images, and each file's path under it.

    It is the one that holds them all, or that which earlier labels in `folder` are named from.
    """
    spelt = {_located(image): tidied(image.absolute()) for image in reversed(images)}
    try:
        common = Path(os.path.commonpath([image.parent for image in spelt.values()]))
    except ValueError as error:
        raise InputError("labels are saved for one or more images, all on one drive") from error
    root = earlier.root if (earlier := recorded_images(folder)) else real(common)
    if not real(common).is_relative_to(root):
        raise InputError(f"{folder} holds labels for the images in {root}; {_ELSEWHERE}")
    way = real(common).relative_to(root)
    return root, {file: (way / path.relative_to(common)).as_posix() for file, path in spelt.items()}


def _ambiguous(images: Sequence[Path]) -> set[Path]:
    """The images that share their stem with another in their folder, be it labelled or not."""
    folders = [folder for folder in {image.parent for image in images} if folder.is_dir()]
    present = {*images, *(file for folder in folders for file in files_in(folder, IMAGE_SUFFIXES))}
    counts = Counter((file.parent, file.stem.casefold()) for file in present)
    return {image for image in images if counts[image.parent, image.stem.casefold()] > 1}


def _usual_label_files(image: Path) -> Iterator[tuple[Path, Path]]:
    """An image's labels beside it or in a mirror of its folder, each with their dataset."""
    homes = [(image.parent, image.parent)]
    for folder in (up for up in image.parents if up.name in ("images", "JPEGImages")):
        below = image.parent.relative_to(folder)
        homes += [(folder.with_name(name) / below, folder.parent) for name in _MIRRORS]
    for (home, dataset), (_, suffix, is_label) in product(homes, _OWN_FILES.values()):
        if (file := home / f"{image.stem}{suffix}").is_file() and is_label(file):
            yield file, dataset


class LabelWriter:
    """Writes detections as the labels of an annotation tool, an image at a time.

    Making one writes nothing, and refuses if labels are in the way, so do it before detecting.
    Leaving the `with` block, even by an interruption, saves the images that were added.

    Args:
      folder: Where the labels go. `open_dataset(folder)` reads them back.
      format: `yolo`, `coco`, `voc`, `labelme` or `label-studio`.
      images: The files of all the images that may be added.
      classes: The names that the detections' labels index.
      overwrite: Replace labels that these images already have there. Nothing else is replaced.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with LabelWriter(folder, "yolo", ["photos/a.jpg"], ["cat"]) as labels:
    ...         labels.add("photos/a.jpg", (50, 80), Detections.of([[0, 0, 40, 50]], [2.0], [0]))
    ...     print(Path(folder, "labels/train/a.txt").read_text().strip())
    0 0.25000000 0.50000000 0.50000000 1.00000000
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        format: LabelFormat,
        images: Sequence[str | os.PathLike[str]],
        classes: Sequence[str],
        *,
        overwrite: bool = False,
    ) -> None:
        require_choice("--save-format", format, get_args(LabelFormat))
        self.folder = Path(folder).expanduser()
        self._format, self._classes, self._overwrite = format, tuple(classes), overwrite
        self.image_folder, self._names = _named(list(map(Path, images)), self.folder)
        for name in (*self._classes, *self._names.values()):
            if _UNWRITABLE.search(name):
                raise InputError(f"{name!r} cannot be written in a label file; rename it")
        self._files = self._plan_files() if format in _OWN_FILES else {}
        self._added: dict[Path, Labelled] = {}
        self._listed: list[str] = []
        self._is_replacing = False
        self._saved_at = -float("inf")
        self._check_what_is_there()

    @property
    def count(self) -> int:
        """How many images have been added."""
        return len(self._added)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._save_shared_files(is_finished=kind is None)

    def add(self, image: str | os.PathLike[str], size: tuple[int, int], found: Detections) -> None:
        """Label one of the images.

        Args:
          image: Its file.
          size: Its upright `(height, width)`, to which the boxes are clipped.
          found: Its detections. With none, the image is labelled as showing no object.
        """
        if (path := _located(image)) not in self._names:
            raise InputError(f"{image} is not one of the images that labels were planned for")
        labelled = self._labelled(path, size, found)
        if not self._added:
            self._record_images()
        if file := self._files.get(path):
            if path not in self._added:  # Someone may have been annotating meanwhile.
                self._require_free([file])
            write_text(file, self._text(labelled, file))
        self._added[path] = labelled
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self._save_shared_files(is_finished=False)

    def _record_images(self) -> None:
        folders = frozenset(posixpath.dirname(name) or "." for name in self._names.values())
        earlier = recorded_images(self.folder)
        folders |= earlier.folders if earlier else frozenset()
        record_images(self.folder, SavedImages(self.image_folder, folders))

    def _labelled(self, path: Path, size: tuple[int, int], found: Detections) -> Labelled:
        height, width = map(int, size)
        if not all(0 <= label < len(self._classes) for label in found.labels):
            raise InputError(f"{path}: a label is not one of the {len(self._classes)} classes")
        boxes = np.clip(np.asarray(found.boxes, float), 0, [[width, height] * 2]).round(2)
        # VOC has no way to write a box of a pixel or less.
        rows = np.flatnonzero((boxes[:, 2:] - boxes[:, :2]).min(axis=1).round(2) > 1)
        return Labelled(
            path,
            self._names[path],
            (height, width),
            [tuple(box) for box in boxes[rows].tolist()],
            np.asarray(found.labels)[rows].tolist(),
            np.asarray(found.confidence, float)[rows].round(4).tolist(),
        )

    def _plan_files(self) -> dict[Path, Path]:
        """`a.txt`, or `a.jpg.txt` where that would be another image's, or a list of classes."""
        subfolder, suffix, _ = _OWN_FILES[self._format]
        ambiguous = _ambiguous(list(self._names))
        owners: dict[Path, Path] = {}
        for image, name in sorted(self._names.items()):
            file = (self.folder / subfolder / name).with_suffix(suffix)
            if image in ambiguous or yolo_config.is_name_list(file):
                ambiguous.add(image)
                file = file.with_name(image.name + suffix)
            if owners.setdefault(file, image) != image:
                raise InputError(f"{owners[file]} and {image} would share {file}; rename one")
        if ambiguous:
            image = min(ambiguous)
            warn_once(
                f"the stems of {len(ambiguous)} images do not tell their label files apart, so "
                f"these are named like {image.name}{suffix}, which other tools may not look for"
            )
        return {image: file for file, image in owners.items()}

    def _text(self, image: Labelled, file: Path) -> str:
        if self._format == "yolo":
            return yolo.label_text(image)
        if self._format == "voc":
            return voc.label_text(image, self._classes)
        return labelme.label_text(image, self._classes, file)

    def _require_free(self, files: Sequence[Path]) -> None:
        taken = [file for file in files if os.path.lexists(file)]
        for file in taken if self._format in _OWN_FILES else ():
            if not file.is_file() or not _OWN_FILES[self._format][2](file):
                raise InputError(f"{file} is in the way, and holds no such labels; {_ELSEWHERE}")
        if taken and not self._overwrite:
            more = f", as do {len(taken) - 1} more files" if taken[1:] else ""
            raise InputError(
                f"{taken[0]} already holds labels{more}; {_ELSEWHERE}, or pass --overwrite"
            )

    def _require_ours(self, *names: str) -> None:
        """These are not the labels of an image, so `overwrite` does not cover them."""
        for file in (self.folder / name for name in names):
            if os.path.lexists(file) and not (self.folder / NOTE).exists():
                raise InputError(
                    f"{file} is another dataset's, and is never replaced; {_ELSEWHERE}"
                )

    def _check_what_is_there(self) -> None:
        targets = {self.folder, *(file.parent for file in self._files.values())}
        for folder in {up for target in targets for up in (target, *target.parents)}:
            if os.path.lexists(folder) and not folder.is_dir():
                raise InputError(f"{folder} is a file, so labels cannot be saved in it")
        self._check_rivals()
        if self._format in _ONE_FILE:
            self._check_one_file()
            return
        self._require_free(list(self._files.values()))
        if self._format == "yolo":
            self._check_yolo()

    def _check_rivals(self) -> None:
        """In one dataset with an image's own labels, the drafts could be read in their place."""
        folder, own = real(self.folder), set(map(real, self._files.values()))
        for file, dataset in (each for image in self._names for each in _usual_label_files(image)):
            if folder.is_relative_to(dataset) and real(file) not in own:
                raise InputError(
                    f"{file} already labels one of these images; save outside {dataset}, so that "
                    "the two are never confused"
                )

    def _check_one_file(self) -> None:
        name, images_in = _ONE_FILE[self._format]
        if self._format == "label-studio":
            self._require_ours(label_studio.INTERFACE)
        self._is_replacing = os.path.lexists(file := self.folder / name)
        if self._is_replacing:
            if others := sorted(set(images_in(file)) - set(self._names.values())):
                raise InputError(
                    f"{file} holds labels of other images, such as {others[0]}; {_ELSEWHERE}"
                )
            self._require_free([file])

    def _check_yolo(self) -> None:
        """Earlier labels stay listed, so long as their numbers go on meaning the same classes."""
        self._require_ours(_CONFIG, _LISTING)
        config, listing = self.folder / _CONFIG, self.folder / _LISTING
        names = yolo_config.read_config(config).names if config.exists() else None
        if names == dict(enumerate(map(clean_name, self._classes))):
            self._listed = [line for _, line in read_lines(listing)] if listing.exists() else []
        elif others := {*self.folder.glob("labels/**/*.txt")} - {*self._files.values()}:
            raise InputError(
                f"{min(others)} is another dataset's label, or numbers another model's classes; "
                f"{_ELSEWHERE}"
            )

    def _save_shared_files(self, is_finished: bool) -> None:
        """The files about all the images. Whole earlier labels never give way to a part."""
        if not self._added or (self._is_replacing and not is_finished):
            return
        images, classes = list(self._added.values()), self._classes
        texts = {}
        if self._format == "yolo":
            # Only those that are done, since a listed image with no label file is background.
            lines = dict.fromkeys([*self._listed, *(_LISTED_UNDER + each.name for each in images)])
            texts[_LISTING] = "".join(f"{line}\n" for line in lines)
            if not self._listed:
                texts[_CONFIG] = yolo_config.config_text(classes, _LISTING)
        elif self._format == "coco":
            texts[_ONE_FILE["coco"][0]] = coco.document_text(images, classes)
        elif self._format == "label-studio":
            tasks = label_studio.tasks_text(images, classes, self.image_folder)
            texts[_ONE_FILE["label-studio"][0]] = tasks
            texts[label_studio.INTERFACE] = label_studio.interface_text(classes)
        for name, text in texts.items():
            write_text(self.folder / name, text)
        self._saved_at = time.monotonic()
