"""Finding the same picture after it was recompressed or resized, without comparing every pair."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
from PIL import Image

_SIDE = 16
# In grey levels. Saving again moves the mean of a cell by less than this.
_TOLERANCE = 4
# Pictures that vary less than this are all alike, without being copies.
_LEAST_CONTRAST = 8
# A key says on which side of some random planes a thumbnail lies. A copy may cross a plane, so
# each picture has several keys, and one in common is enough.
_KEYS, _BITS = 6, 32
_PLANES = np.random.default_rng(0).standard_normal((_KEYS, _BITS, _SIDE**2), np.float32)
# Frames from a fixed camera share their keys, and would make the search quadratic.
_MOST_FOR_A_KEY = 16


def thumbnail(image: Image.Image) -> bytes:
    """A small grey copy of an RGB image, then its mean colour."""
    small = image.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR, reducing_gap=8)
    return small.convert("L").tobytes() + small.resize((1, 1), Image.Resampling.BOX).tobytes()


def _levels(small: bytes) -> np.ndarray:
    return np.frombuffer(small, np.uint8).astype(np.float32)


def _keys(small: bytes) -> list[bytes]:
    grey = _levels(small)[: _SIDE**2]
    if grey.std() < _LEAST_CONTRAST:
        return []
    return [row.tobytes() for row in np.packbits(_PLANES @ (grey - grey.mean()) > 0, axis=1)]


def alike(queries: Mapping[str, bytes], known: Mapping[str, bytes]) -> Iterator[tuple[str, str]]:
    """Pairs of names from the two sets of thumbnails that look the same: one for a query."""
    index: dict[bytes, list[str]] = defaultdict(list)
    for name, small in known.items():
        for key in _keys(small):
            index[key].append(name)
    for query, small in queries.items() if index else ():
        near = (name for key in _keys(small) for name in index.get(key, [])[:_MOST_FOR_A_KEY])
        for name in dict.fromkeys(near):
            if np.abs(_levels(small) - _levels(known[name])).max() <= _TOLERANCE:
                yield query, name
                break
