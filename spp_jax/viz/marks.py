"""Telling the pictures and videos that we drew from a user's own, which are never replaced.

A drawing ends with a comment, in its format's syntax, that states where in the file it stands. So a
drawing that was edited, or placed in another document, is no longer ours.
"""

from __future__ import annotations

import os
import re
import struct
import zlib
from pathlib import Path

from spp_jax.atomic import atomic_file
from spp_jax.errors import InputError

_MARK = re.compile(rb"Drawn by spp-jax; byte (\d{16})")
_TAIL_BYTES = 128


def _mark(position: int) -> bytes:
    return b"Drawn by spp-jax; byte %016d" % position


def _png_chunk(position: int) -> bytes:
    start = b"tEXtComment\0"
    body = start + _mark(position + 4 + len(start))
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))


def _jpeg_segment(position: int) -> bytes:
    mark = _mark(position + 4)
    return b"\xff\xfe" + struct.pack(">H", 2 + len(mark)) + mark


def mp4_box(position: int) -> bytes:
    """The mark to append to an MP4 file of this length, as a box that players skip."""
    mark = _mark(position + 8)
    return struct.pack(">I", 8 + len(mark)) + b"free" + mark


def _marked(content: bytes) -> bytes:
    if content.startswith(b"\x89PNG"):
        comment = _png_chunk(end := content.rindex(b"IEND") - 4)
    elif content.startswith(b"\xff\xd8"):
        comment = _jpeg_segment(end := content.rindex(b"\xff\xd9"))
    elif content.startswith(b"%PDF"):
        comment = b"%%%s\n" % _mark((end := content.rindex(b"startxref")) + 1)
    else:
        comment = b"<!--%s-->\n" % _mark((end := len(content)) + 4)
    return content[:end] + comment + content[end:]


def write_drawing(path: Path, content: bytes) -> None:
    """Write a PNG, JPEG, PDF or SVG file, with the mark."""
    with atomic_file(path) as file:
        file.write(_marked(content))


def is_drawing(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
            found = _MARK.search(file.read())
    except OSError:
        return False
    return found is not None and int(found[1]) == start + found.start()


def may_draw_at(path: Path) -> bool:
    return not os.path.lexists(path) or is_drawing(path)


def require_drawable(path: Path) -> None:
    if not may_draw_at(path):
        raise InputError(f"{path} exists, and is not as spp drew it; choose another name")
