"""One scale for all of a dataset's 16-bit images, so that the dim ones stay dim."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from spp_jax.data.dataset import Dataset, Example
from spp_jax.data.files import has_suffix
from spp_jax.data.images.decoding import (
    DeepFile,
    UnreadableImageError,
    attempt,
    brightest_sample,
    is_deep,
)
from spp_jax.data.images.depth import FULL_RANGE, white_for
from spp_jax.data.problems import Problems
from spp_jax.parallel import parallel_map
from spp_jax.progress import track

_DEEP_SUFFIXES = {".png", ".tif", ".tiff", ".pgm", ".ppm", ".pnm"}
# So many headers decide whether to look at them all, which an 8-bit dataset is spared.
_PROBES = 200
# Images that all stay under this share of their range look dark.
_DARK = 1 / 4
# Floats up to this are fractions with a highlight above 1, and not levels out of 255.
_MOST_OVERSHOOT = 16


def _deep_files(examples: Sequence[Example]) -> dict[str, Path]:
    return {
        example.name: example.image
        for example in examples
        if isinstance(example.image, Path)
        and has_suffix(example.image.name, _DEEP_SUFFIXES)
        and attempt(is_deep, example.image) is True
    }


def _shared_white(files: Sequence[Path], problems: Problems) -> float:
    top, brightest, are_floats = 0.0, files[0], True
    results = parallel_map(partial(attempt, brightest_sample), files)
    for index, result in enumerate(track(results, "measuring 16-bit images", len(files))):
        if isinstance(result, UnreadableImageError):  # It is named when it is decoded.
            continue
        value, is_float = result
        are_floats &= is_float
        if value > top:
            top, brightest = value, files[index]
        if top > _DARK * FULL_RANGE:  # No other image can change the outcome.
            return FULL_RANGE
    white, detail = white_for(top, are_floats), f"the brightest, at {top:g}"
    if are_floats and 1 < top <= _MOST_OVERSHOOT:
        white = top
    if top and white < FULL_RANGE and not are_floats:
        bits = int(white).bit_length()
        cause = f"the 16-bit images use at most {bits} of their bits, and were all scaled from that"
        problems.note(f"{cause} range", brightest, detail)
    if 0 < top <= _DARK * white:
        cause = f"the images of over 8 bits are all dark, since {white:g} is taken for white"
        problems.add(f"{cause}; convert them to 8 bits to choose the scale", brightest, detail)
    return white


def on_one_scale(dataset: Dataset, problems: Problems) -> Dataset:
    """`dataset`, with its images of over 8 bits scaled by the range that holds them all."""
    if not _deep_files(dataset.examples[:: len(dataset.examples) // _PROBES + 1]):
        return dataset
    files = _deep_files(dataset.examples)
    white = _shared_white(list(files.values()), problems)

    def scaled(examples: Sequence[Example]) -> list[Example]:
        return [
            replace(e, image=DeepFile(files[e.name], white)) if e.name in files else e
            for e in examples
        ]

    splits = {split: scaled(members) for split, members in dataset.splits.items()}
    return replace(dataset, examples=scaled(dataset.examples), splits=splits)
