"""Proposals that were made elsewhere."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath

import numpy as np

from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix
from spp_jax.data.limits import MAX_WINDOWS
from spp_jax.data.naming import clean_name
from spp_jax.errors import InputError
from spp_jax.shapes import Float, Host


def image_key(name: str) -> str:
    path = PureWindowsPath(name)
    return clean_name(path.stem if has_suffix(path.name, IMAGE_SUFFIXES) else path.name)


def _checked(path: Path, name: str, boxes: np.ndarray) -> Float[Host, "N 4"]:
    boxes = np.atleast_2d(boxes) if boxes.size else np.zeros((0, 4))
    if boxes.ndim != 2 or boxes.shape[1] != 4 or not np.isfinite(boxes).all():
        raise InputError(f"{path}: {name!r} must be finite boxes [N, 4]; got shape {boxes.shape}")
    return boxes.astype(np.float32)


def _require_few(path: Path, name: str, count: int) -> None:
    if count > MAX_WINDOWS:
        raise InputError(f"{path}: {name!r} is over the limit of {MAX_WINDOWS:,} windows")


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for member in archive.zip.infolist():  # Before anything is decompressed.
            _require_few(path, member.filename, (member.file_size - 128) // (4 * 8))
        return {name: _checked(path, name, archive[name]) for name in archive.files}


def _read_mat(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    content = loadmat(path, variable_names=("images", "boxes"))
    names = [str(np.ravel(name)[0]) for name in content["images"].ravel()]
    # R-CNN's files are y-first, one-based and inclusive.
    return {
        name: _checked(path, name, boxes)[:, [1, 0, 3, 2]] - np.array([1, 1, 0, 0], np.float32)
        for name, boxes in zip(names, content["boxes"].ravel(), strict=True)
    }


def read_proposal_files(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Float[Host, "N 4"]]:
    """Boxes by image name, from `.npz` files with an array per image or R-CNN's `.mat` files."""
    proposals = {}
    for path in map(Path, paths):
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        try:
            found = _read_mat(path) if path.suffix.lower() == ".mat" else _read_npz(path)
        except InputError:
            raise
        except Exception as error:  # NumPy and SciPy have no one type for a damaged file.
            raise InputError(
                f"{path}: not an .npz of boxes by image name, or a .mat with 'images' and "
                f"'boxes' ({type(error).__name__}: {error})"
            ) from error
        for name, boxes in found.items():
            _require_few(path, name, len(boxes))
            proposals[image_key(name)] = boxes
    return proposals
