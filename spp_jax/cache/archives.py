"""Reading the arrays of an .npz file, from any number of threads at once.

NumPy's reader parses each header with `ast.literal_eval`, which in Python 3.11 can raise
SystemError when threads overlap.
"""

from __future__ import annotations

import mmap
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]
# What `np.savez` writes for numbers, booleans and strings. Pickled objects do not match.
_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '([<>|][biufcSUV]\d+)', 'fortran_order': (True|False), "
    rb"'shape': \(([\d, ]*)\), \} *\n",
    re.DOTALL,
)
# What precedes a member in a zip file ends with the lengths of its name and of its extra field.
_MEMBER_START = struct.Struct("<26x2H")


def _as_array(content: bytes | memoryview) -> np.ndarray:
    header = _HEADER.match(content)
    if header is None:
        raise ValueError("not an array of plain values")
    shape = [int(side) for side in header[3].replace(b",", b" ").split()]
    values = np.frombuffer(content, header[1].decode(), offset=header.end())
    return values.reshape(shape, order="F" if header[2] == b"True" else "C")


def read_arrays(path: Path, names: Iterable[str] | None = None) -> Arrays:
    """The named arrays, or all. Each is checked against its checksum."""
    with zipfile.ZipFile(path) as archive:
        if names is None:
            names = [member.removesuffix(".npy") for member in archive.namelist()]
        # Copied, so that they are writable.
        return {name: _as_array(archive.read(f"{name}.npy")).copy("K") for name in names}


def map_arrays(path: Path) -> Arrays:
    """As `read_arrays`, but as views of the file, which is several times as fast for a large one.

    It must not be compressed. Writing to an array leaves the file as it is.
    """
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    arrays = {}
    for member in members:
        lengths = _MEMBER_START.unpack_from(whole, member.header_offset)
        start = member.header_offset + _MEMBER_START.size
        name = whole[start:][: lengths[0]]
        content = whole[start + sum(lengths) :][: member.file_size]
        if name != member.filename.encode() or zlib.crc32(content) != member.CRC:
            raise ValueError(f"{member.filename} fails its checksum")
        arrays[member.filename.removesuffix(".npy")] = _as_array(content)
    return arrays
