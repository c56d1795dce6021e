"""The folder that holds a model or a checkpoint: `model.json` beside an Orbax `arrays/`."""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spp_jax.atomic import atomic_folder, surviving_folder
from spp_jax.errors import InputError
from spp_jax.models.storage.array_folder import read_arrays, write_arrays

FORMAT_VERSION = 3
DESCRIPTION, TRAINING_CURVE = "model.json", "training-curve.png"
# Ours, and what file browsers leave in any folder that they show.
_REPLACEABLE = {DESCRIPTION, "arrays", TRAINING_CURVE, ".DS_Store", "Thumbs.db", "desktop.ini"}


class Bundle(NamedTuple):
    description: dict[str, Any]
    arrays: dict[str, np.ndarray]


def saved_parts(bundle: Bundle, under: str = "") -> dict[str, Any]:
    """The arrays that `save_model` was given as `parts`, by their names after `under`."""
    prefix = f"{bundle.description['kind']}_parts.{under}"
    return {k.removeprefix(prefix): v for k, v in bundle.arrays.items() if k.startswith(prefix)}


def _checksums(folder: Path) -> dict[str, int]:
    """Of files, so that damage is found before Orbax meets it and fails noisily."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): zlib.crc32(path.read_bytes()) for path in files}


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a destination that cannot be written, or whose content saving would destroy."""
    if (path / DESCRIPTION).is_file() and (path / "arrays").is_dir():
        others = sorted(entry.name for entry in path.iterdir() if entry.name not in _REPLACEABLE)
        if others:
            raise InputError(
                f"{path} holds {others[0]} besides a model, and --overwrite would delete it; "
                "move it out, or choose another folder"
            )
        if not overwrite:
            raise InputError(f"{path} already holds a model; pass --overwrite to replace it")
    elif path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} exists and is not a model; choose a new or empty folder")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{path} cannot be written: {parent} is not a writable folder")


def write_bundle(path: Path, bundle: Bundle) -> None:
    with atomic_folder(path.resolve()) as folder:
        try:
            write_arrays(folder / "arrays", bundle.arrays)
            stamps = {"format_version": FORMAT_VERSION, "checksums": _checksums(folder / "arrays")}
            (folder / DESCRIPTION).write_text(json.dumps(bundle.description | stamps, indent=1))
        except OSError as error:
            cause = error.strerror or error
            raise OSError(error.errno, f"could not be saved ({cause})", str(path)) from error


def read_bundle(path: Path) -> Bundle:
    folder = surviving_folder(path.resolve())
    if not (folder / DESCRIPTION).is_file():
        raise InputError(f"{path} is not a saved model: it has no {DESCRIPTION}")
    try:
        description = json.loads((folder / DESCRIPTION).read_bytes())
        version, checksums = int(description["format_version"]), dict(description["checksums"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path / DESCRIPTION} is damaged: {error!r}") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this spp-jax reads up to "
            f"{FORMAT_VERSION}; upgrade spp-jax"
        )
    found = _checksums(folder / "arrays")
    for name, checksum in checksums.items():
        if found.get(name) != checksum:
            raise InputError(f"{path / 'arrays' / name} is missing or damaged")
    try:
        arrays = read_arrays(folder / "arrays")
    except Exception as error:  # Orbax and TensorStore have no common type for damaged files.
        raise InputError(f"{path / 'arrays'} is damaged or incomplete") from error
    return Bundle(description, arrays)
