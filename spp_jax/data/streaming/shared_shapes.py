"""Padding rare shapes to commoner ones, where the wasted work costs less than compiling would."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations

import jax

from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, attempt, upright_size
from spp_jax.data.images.resizing import Size, with_short_side
from spp_jax.data.streaming.buckets import bucket_shape

# About as many pixels as EfficientNet-Lite0 takes in while one program compiles.
_CPU_PROGRAM_PIXELS, _ACCELERATOR_PROGRAM_PIXELS = 20_000_000, 400_000_000
# A very wide shape and a very tall one are not joined: the result would take too much memory.
_MOST_JOINED_PIXELS = 1_000_000
_MOST_SURVEYED = 4096
# Over this effort, padding costs enough for shapes to start from a finer ladder.
_HEAVY, _FINE_GROWTH = 2, 1.04


def _area(shape: Size) -> int:
    return shape[0] * shape[1]


def _holding(first: Size, second: Size) -> Size:
    return max(first[0], second[0]), max(first[1], second[1])


def merged_shapes(counts: Mapping[Size, float], program_pixels: float) -> list[Size]:
    """Join the pair that adds least padding, for as long as that is less than `program_pixels`.

    >>> merged_shapes({(224, 224): 900, (224, 288): 5, (288, 224): 5, (224, 352): 900}, 1e6)
    [(224, 224), (224, 352), (288, 224)]
    """
    left = dict(sorted(counts.items()))

    def padding(pair: tuple[Size, Size]) -> float:
        area = _area(_holding(*pair))
        if area > max(_MOST_JOINED_PIXELS, *map(_area, pair)):
            return float("inf")
        return sum(left[shape] * (area - _area(shape)) for shape in pair)

    while len(left) > 1:
        pair = min(combinations(left, 2), key=padding)
        if padding(pair) >= program_pixels:
            break
        count, joined = sum(map(left.pop, pair)), _holding(*pair)
        left[joined] = left.get(joined, 0) + count
    return sorted(left)


def _readable_sizes(images: Sequence[ImageSource]) -> dict[int, Size]:
    sizes = enumerate(attempt(upright_size, image) for image in images)
    return {index: size for index, size in sizes if not isinstance(size, UnreadableImageError)}


def of_commonest_shape(images: Sequence[ImageSource], short_sides: Sequence[int]) -> list[int]:
    """The indices of the most images that share a bucket at each of `short_sides`."""
    buckets: dict[tuple[Size, ...], list[int]] = {}
    for index, size in _readable_sizes(images).items():
        shapes = tuple(bucket_shape(with_short_side(size, side)) for side in short_sides)
        buckets.setdefault(shapes, []).append(index)
    return max(buckets.values(), key=len, default=[])


def shared_shapes(
    images: Sequence[ImageSource], short_sides: Sequence[int], effort: float = 1
) -> Callable[[Size], Size]:
    """What to pad an input to, if each of `images` is to be run once at each of `short_sides`.

    `effort` is what a pixel costs, over what it costs EfficientNet-Lite0.
    """
    surveyed = images[:: 1 + len(images) // _MOST_SURVEYED]
    sizes = _readable_sizes(surveyed).values()
    bucket = partial(bucket_shape, growth=_FINE_GROWTH) if effort > _HEAVY else bucket_shape
    counts = Counter(bucket(with_short_side(s, side)) for s in sizes for side in short_sides)
    pixels = _CPU_PROGRAM_PIXELS if jax.default_backend() == "cpu" else _ACCELERATOR_PROGRAM_PIXELS
    shapes = merged_shapes(counts, pixels / effort * len(surveyed) / max(len(images), 1))

    def shape_for(size: Size) -> Size:
        large_enough = (shape for shape in shapes if _holding(shape, size) == shape)
        return min(large_enough, key=_area, default=bucket_shape(size))

    return shape_for
