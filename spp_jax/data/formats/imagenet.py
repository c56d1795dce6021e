"""ImageNet's flat validation folder, labelled by any of the files in circulation."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from spp_jax.data.files import read_lines
from spp_jax.data.inventory import parent_of
from spp_jax.errors import InputError

_DEVKIT_LABELS = "ILSVRC2012_validation_ground_truth.txt"
_LABEL_FILES = (
    "LOC_val_solution.csv",
    "imagenet_2012_validation_synset_labels.txt",
    "val.txt",
    _DEVKIT_LABELS,
)


def is_imagenet(classes: Sequence[str]) -> bool:
    return len(classes) >= 1000 and all(re.fullmatch(r"n\d{8}", name) for name in classes)


def find_label_file(folder: Path) -> Path | None:
    root = parent_of(folder)
    places = [folder, root, *sorted(root.glob("*devkit*/data")), root / "data"]
    if root.absolute().name == "CLS-LOC":  # Kaggle's copy keeps its labels three folders up.
        places += root.absolute().parents[:3]
    candidates = (place / name for name in _LABEL_FILES for place in places)
    return next((path for path in candidates if path.is_file()), None)


def _devkit_synsets(labels: Path) -> dict[str, str]:
    """The devkit numbers classes in an order of its own, which only its meta.mat records."""
    from scipy.io import loadmat

    meta = labels.with_name("meta.mat")
    try:
        synsets = loadmat(meta, squeeze_me=True)["synsets"]
        return {str(int(row["ILSVRC2012_ID"])): str(row["WNID"]) for row in synsets}
    except Exception as error:  # SciPy has no one type for a missing or damaged file.
        raise InputError(f"{labels} needs the devkit's {meta} beside it: {error}") from error


def label_flat_folder(
    folder: Path, images: Sequence[str], labels: Path, classes: Sequence[str]
) -> dict[str, list[str]]:
    """The names of the folder's images, by the class that the file `labels` gives them."""
    rows = [(n, re.split(r'[\s,;"]+', line.strip('"'))) for n, line in read_lines(labels)]
    rows = [(number, fields) for number, fields in rows if fields[0] != "ImageId"]
    if all(len(fields) == 1 for _, fields in rows):  # A label per image, in the order of names.
        if len(rows) != len(images):
            raise InputError(
                f"{labels} has {len(rows)} labels for {len(images)} images in {folder}"
            )
        rows = [(n, [image, *fields]) for (n, fields), image in zip(rows, images, strict=True)]
    by_stem = {Path(fields[0]).stem: (number, fields[1:2]) for number, fields in rows}
    numbered = {str(index): name for index, name in enumerate(classes)}
    names = _devkit_synsets(labels) if labels.name == _DEVKIT_LABELS else numbered
    names = {key: name for key, name in names.items() if name in classes} | {c: c for c in classes}
    files: dict[str, list[str]] = {}
    for image in images:
        number, label = by_stem.get(Path(image).stem, (0, []))
        if not label:
            raise InputError(f"{labels} has no label for {image}")
        if label[0] not in names:
            raise InputError(f"{labels}, line {number}: {label[0]!r} is not a training class")
        files.setdefault(names[label[0]], []).append(image)
    return files
