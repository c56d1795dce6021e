"""Finding a user's files, and reading text however it was saved."""

from __future__ import annotations

import codecs
import json
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from spp_jax.data.limits import MAX_TEXT_BYTES
from spp_jax.errors import InputError

IMAGE_SUFFIXES = frozenset(
    f".{name}"
    for name in [
        "jpg",
        "jpeg",
        "jpe",
        "jfif",
        "png",
        "webp",
        "bmp",
        "tif",
        "tiff",
        "gif",
        "ppm",
        "pgm",
        "avif",
    ]
)
_CLUTTER = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN"})
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def is_clutter(name: str) -> bool:
    return name.startswith(".") or name in _CLUTTER


def has_suffix(name: str, suffixes: Collection[str]) -> bool:
    return name[name.rfind(".") :].lower() in suffixes


def subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_clutter(path.name) and path.is_dir())


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    paths = folder.iterdir()
    return sorted(p for p in paths if has_suffix(p.name, suffixes) and not is_clutter(p.name))


def walk(folder: Path, suffixes: Collection[str]) -> Iterator[str]:
    """Files at any depth, in sorted order. Strings, because a million `Path`s are slow."""
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # A link back up the tree.
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not is_clutter(name))
        for name in sorted(names):
            if has_suffix(name, suffixes) and not is_clutter(name):
                yield parent + os.sep + name


def expand_images(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Replace each folder with the images under it."""
    images = []
    for path in map(Path, paths):
        found = [Path(name) for name in walk(path, IMAGE_SUFFIXES)] if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path}: there are no images in this folder")
        images += found
    return images


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if (size := path.stat().st_size) > limit:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {limit:,}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or str(error)).lower()}") from error


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    return {0: "utf-16-be", 1: "utf-16-le"}.get(content[:2].find(0))


def decode(path: Path, content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path}: not valid {encoding} text ({error}); save it as UTF-8"
        ) from error


def read_text(path: Path) -> str:
    content = read_bytes(path, MAX_TEXT_BYTES)
    return decode(path, content, marked_encoding(content) or "utf-8")


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Numbered, trimmed lines that are neither blank nor comments."""
    lines = enumerate((line.strip() for line in read_text(path).splitlines()), start=1)
    return [(number, line) for number, line in lines if line and not line.startswith("# ")]


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error})") from error
