"""The files of the cache: finding ours among others, and deleting the least recently used."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

PROGRAMS = "programs"
# The root may hold anything, so a file is ours only if its whole path has one of these forms:
# programs/NAME-KEY-cache, KIND/SETTINGS/KE/KEY.npz, or what a killed writer left of either.
_PROGRAM = re.compile(r".+-[0-9a-f]{64}-(cache|atime)|\.spp_.+\.[0-9a-f]{12}\.partial")
_KIND, _SETTINGS, _PREFIX = re.compile("[a-z]+"), re.compile("[0-9a-f]{24}"), re.compile("..?")


class Entry(NamedTuple):
    """Ordered from the least recently used."""

    used_ns: int
    size: int
    kind: str
    path: str


def _children(folder: str | Path, name: re.Pattern[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as children:
            return [
                each for each in children if name.fullmatch(each.name) and not each.is_symlink()
            ]
    except OSError:  # Not a folder, not ours to read, or just deleted.
        return []


def _entry(kind: str, path: str) -> Entry:
    status = os.lstat(path)
    # JAX does not mark the programs that it reads, which leaves the file system's own record.
    used = max(status.st_mtime_ns, status.st_atime_ns if kind == PROGRAMS else 0)
    return Entry(used, status.st_size, kind, path)


def _files(kind: str, folder: str | Path, name: re.Pattern[str]) -> Iterator[Entry]:
    for file in _children(folder, name):
        with suppress(OSError):
            if file.is_file():
                yield _entry(kind, file.path)


def _array_name(prefix: str) -> re.Pattern[str]:
    start = re.escape(prefix)
    return re.compile(rf"{start}.*\.npz|\.{start}.*\.[0-9a-f]{{12}}\.partial")


def scan(root: Path) -> list[Entry]:
    entries = list(_files(PROGRAMS, root / PROGRAMS, _PROGRAM))
    for kind in _children(root, _KIND):
        for settings in _children(kind.path, _SETTINGS):
            for prefix in _children(settings.path, _PREFIX):
                entries += _files(kind.name, prefix.path, _array_name(prefix.name))
    return entries


def total_size(entries: Iterable[Entry]) -> int:
    return sum(entry.size for entry in entries)


def evict(entries: Iterable[Entry], wanted_bytes: int) -> int:
    """Delete the least recently used until so many bytes are freed, and say how many were."""
    freed, folders = 0, set[Path]()
    for entry in sorted(entries):
        if freed >= wanted_bytes:
            break
        path = Path(entry.path)
        with suppress(PermissionError):
            with suppress(FileNotFoundError):  # Another command freed it first.
                if _entry(entry.kind, entry.path).used_ns > entry.used_ns:  # Used since the scan.
                    continue
                path.unlink()
            freed += entry.size
        if entry.kind != PROGRAMS:
            folders.update(path.parents[:2])
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):  # It is not empty.
            folder.rmdir()
    return freed
