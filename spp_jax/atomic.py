"""Writes that a crash or a full disk cannot leave half done."""

from __future__ import annotations

import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".partial"
_SECONDS_BETWEEN_TRIES = (0.01, 0.1, 0.4, 1.5)


def _scratch_beside(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name[:64]}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")


def _displaced(path: Path) -> Path:
    return path.with_name(f".{path.name}.previous")


def _move(source: Path, target: Path) -> None:
    """Windows moves nothing that is open, as a new file briefly is to a virus scanner."""
    for seconds in _SECONDS_BETWEEN_TRIES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(seconds)
    source.replace(target)


@contextmanager
def atomic_file(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has succeeded."""
    scratch = _scratch_beside(path)
    try:
        with open(scratch, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
        _move(scratch, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="surrogateescape"))


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """An empty folder that takes the place of `path` once the block has succeeded."""
    scratch = _scratch_beside(path)
    scratch.mkdir()
    try:
        yield scratch
        _flush(scratch)
        # A folder cannot replace another in one step. `surviving_folder` covers the gap.
        if path.exists():
            shutil.rmtree(_displaced(path), ignore_errors=True)
            _move(path, _displaced(path))
        _move(scratch, path)
        shutil.rmtree(_displaced(path), ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def surviving_folder(path: Path) -> Path:
    """`path`, or its former content if a crash fell in the middle of replacing it."""
    return _displaced(path) if not path.exists() and _displaced(path).exists() else path


def remove_partial_writes(folder: Path) -> None:
    """Clear what killed processes left in a folder that no other process is writing to."""
    for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if leftover.is_dir():
            shutil.rmtree(leftover)
        else:
            leftover.unlink()


def _flush(folder: Path) -> None:
    for file in folder.rglob("*"):
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
