"""Finding a user's files, and reading text however it was saved."""

from __future__ import annotations

import codecs
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from spp_jax.data.code_pages import codec_of, decode_unmarked
from spp_jax.data.limits import MAX_TEXT_BYTES
from spp_jax.errors import InputError


def _suffixes(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


IMAGE_SUFFIXES = _suffixes(
    "jpg jpeg jpe jfif mpo png webp bmp tif tiff gif ppm pgm pbm pnm avif heic heif hif"
)
# Pictures that people expect to be read, and so must be told about.
UNDECODABLE_SUFFIXES = _suffixes(
    "dng cr2 cr3 crw nef nrw arw raf orf rw2 pef srw raw jp2 j2k jpx jxl jxr psd xcf svg eps exr "
    "hdr tga pcx ico dds dcm dicom nii fits svs ndpi czi"
)
UNDECODABLE = "of an image type that cannot be decoded"
LFS_POINTER = "a Git LFS pointer, not the file itself; run git lfs pull in its repository"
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


def is_lfs_pointer(content: bytes) -> bool:
    """A clone made without Git LFS has a few lines of text in place of each large file."""
    return content.startswith(b"version https://git-lfs.github.com/spec/")


def decode(path: Path, content: bytes, declared: str | None = None) -> str:
    """By its byte-order mark, or in the encoding that it declares, or else as it seems to be."""
    if is_lfs_pointer(content):
        raise InputError(f"{path}: {LFS_POINTER}")
    encoding = marked_encoding(content) or declared
    try:
        text = content.decode(codec_of(encoding)) if encoding else decode_unmarked(path, content)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path}: not valid {encoding} text ({error}); save it as UTF-8"
        ) from error
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def peek(path: Path, size: int = 4096, *, and_end: bool = False) -> str:
    """Roughly the text at the start of a file, to recognise it by. Nothing if it is unreadable."""
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            content = file.read(size)
            if and_end and len(content) == size:
                # A multiple of four keeps wide encodings in step.
                file.seek(max(size, (path.stat().st_size - size) // 4 * 4))
                content += file.read()
    except OSError:
        return ""
    return content.decode(marked_encoding(content) or "utf-8", "replace").lstrip("\ufeff")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    return decode(path, read_bytes(path, limit))


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Numbered, trimmed lines that are neither blank nor comments."""
    lines = enumerate((line.strip() for line in read_text(path).splitlines()), start=1)
    return [(number, line) for number, line in lines if line and not line.startswith("# ")]


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error})") from error
