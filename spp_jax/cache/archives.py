"""Reading the arrays of an .npz file, from any number of threads at once.

NumPy's reader parses each header with `ast.literal_eval`, which in Python 3.11 can raise
SystemError when threads overlap.
"""

from __future__ import annotations

import re
import zipfile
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


def _as_array(content: bytes) -> np.ndarray:
    header = _HEADER.match(content)
    if header is None:
        raise ValueError("not an array of plain values")
    shape = [int(side) for side in header[3].replace(b",", b" ").split()]
    # Copied, so that it is writable.
    values = np.frombuffer(content, header[1].decode(), offset=header.end()).copy()
    return values.reshape(shape, order="F" if header[2] == b"True" else "C")


def read_arrays(path: Path, names: Iterable[str] | None = None) -> Arrays:
    """The named arrays, or all. Each is checked against its checksum."""
    with zipfile.ZipFile(path) as archive:
        if names is None:
            names = [member.removesuffix(".npy") for member in archive.namelist()]
        return {name: _as_array(archive.read(f"{name}.npy")) for name in names}
