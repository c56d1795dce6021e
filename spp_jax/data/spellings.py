"""Paths that are spelt differently and lead to one file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path


def real(path: Path) -> Path:
    """Unlike `Path.resolve`, this never raises, not even for a link to itself."""
    try:
        return Path(os.path.realpath(path))
    except ValueError:  # A stated name with a zero byte in it.
        return path


def tidied(path: Path) -> Path:
    """Without `a/..`. Where `a` is a link, that leads to the parent of its target."""
    plain = Path(os.path.normpath(path))
    return plain if plain == path or real(plain) == real(path) else real(path)


def relative(path: Path, start: Path) -> Path:
    """`path` as seen from `start`, or whole if it is on another of Windows's drives."""
    try:
        return Path(os.path.relpath(path, start))
    except ValueError:
        return path.absolute()


def spelt_from(root: Path, path: Path) -> Path:
    """`path` as a listing of `root` spells it, if it leads there."""
    is_below = path.is_absolute() == root.is_absolute() and path.is_relative_to(root)
    if is_below and ".." not in path.relative_to(root).parts:
        return path
    inside, target = real(root), real(path.parent) / path.name
    for place in (target, real(target)):
        if place.name != ".." and place.is_relative_to(inside):
            return root / place.relative_to(inside)
    return path


def real_files(files: Iterable[Path]) -> dict[Path, Path]:
    """Where each file really is. Each folder is resolved only once."""
    folders: dict[Path, Path] = {}
    found = {}
    for file in files:
        if file.parent not in folders:
            folders[file.parent] = real(file.parent)
        found[file] = real(file) if os.path.islink(file) else folders[file.parent] / file.name  # noqa: PTH114
    return found
