"""The upright bounds of polygons, rotated shapes and masks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

from spp_jax.data.formats.records import Box


def polygon_bounds(coordinates: Sequence[float]) -> Box:
    """Of `x y x y ...`. Anything but two or more whole points is a `ValueError`.

    >>> polygon_bounds([10, 10, 30, 12, 20, 40])
    (10, 10, 30, 40)
    """
    if len(coordinates) < 4 or len(coordinates) % 2 or not all(map(math.isfinite, coordinates)):
        raise ValueError("not a list of points")
    xs, ys = coordinates[::2], coordinates[1::2]
    return min(xs), min(ys), max(xs), max(ys)


def centred_box(x: float, y: float, width: float, height: float) -> Box:
    return x - width / 2, y - height / 2, x + width / 2, y + height / 2


def rotated_bounds(box: Box, radians: float) -> Box:
    """Of a box that is turned about its centre, in either direction."""
    if not radians:
        return box
    x0, y0, x1, y1 = box
    width, height = abs(x1 - x0), abs(y1 - y0)
    cos, sin = abs(math.cos(radians)), abs(math.sin(radians))
    sides = width * cos + height * sin, width * sin + height * cos
    return centred_box((x0 + x1) / 2, (y0 + y1) / 2, *sides)


def ellipse_bounds(x: float, y: float, rx: float, ry: float, radians: float = 0.0) -> Box:
    cos, sin = math.cos(radians), math.sin(radians)
    return centred_box(x, y, 2 * math.hypot(rx * cos, ry * sin), 2 * math.hypot(rx * sin, ry * cos))


def mask_bounds(runs: Sequence[int], height: int) -> Box:
    """Of a mask given as alternating runs of background and object, down its columns.

    >>> mask_bounds([5, 2, 2, 1, 6], height=4)
    (1, 1, 3, 3)
    """
    edges, corners = list(accumulate(runs)), []
    for start, stop in zip(edges[::2], edges[1::2], strict=False):
        if stop > start:
            (x0, y0), (x1, y1) = divmod(start, height), divmod(stop - 1, height)
            corners += [x0, y0, x1 + 1, y1 + 1] if x0 == x1 else [x0, 0, x1 + 1, height]
    return polygon_bounds(corners)


def unpack_runs(text: str) -> list[int]:
    """COCO's compressed runs: signed numbers in five-bit digits, the lowest digit first."""
    runs: list[int] = []
    value = shift = 0
    for digit in (ord(character) - 48 for character in text):
        value, shift = value | (digit & 31) << shift, shift + 5
        if shift > 64:
            raise ValueError("not compressed runs")
        if not digit & 32:
            value -= 1 << shift if digit & 16 else 0
            # From the fourth on, each is stored as its difference from the last of its kind.
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
