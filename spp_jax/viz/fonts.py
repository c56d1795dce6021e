"""Fonts for names in any script: matplotlib's own, helped by those that are installed."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.ft2font import FT2Font
from PIL import ImageFont

from spp_jax.progress import one_line, warn_once

# Pillow's own font has only Latin letters.
_USUAL = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))
_STYLES = ("bold", "italic", "oblique", "light", "thin", "black", "mono", "serif")


class Run(NamedTuple):
    text: str
    font: ImageFont.FreeTypeFont


@cache
def installed_fonts() -> list[str]:
    """Plain ones first. They are looked for afresh, since matplotlib's list misses new ones."""
    from matplotlib.font_manager import findSystemFonts

    names = {path: Path(path).stem.lower() for path in findSystemFonts()}
    # A "last resort" font has a placeholder for every letter.
    useful = (path for path, name in names.items() if "lastresort" not in name)
    return sorted(useful, key=lambda path: (sum(s in names[path] for s in _STYLES), path))


@lru_cache(maxsize=16)
def _face(path: str) -> FT2Font | None:
    with suppress(OSError, RuntimeError):
        face = FT2Font(path)
        return face if face.scalable else None
    return None


@lru_cache(maxsize=65536)
def _has(path: str, letter: str) -> bool:
    face = _face(path)
    return face is not None and face.get_char_index(ord(letter)) != 0


def _lacking(text: str) -> frozenset[str]:
    """The letters that the usual font lacks. Joiners and the like need no shape."""
    return frozenset(c for c in text if not _has(_USUAL, c) and unicodedata.category(c) != "Cf")


@lru_cache(maxsize=4096)
def _fonts_with(letters: frozenset[str]) -> tuple[str, ...] | None:
    """Few installed fonts that have these letters between them, if any do."""
    if not letters:
        return ()
    best, most = "", frozenset[str]()
    for path in installed_fonts():
        if len(own := frozenset(c for c in letters if _has(path, c))) > len(most):
            best, most = path, own
        if most == letters:
            break
    others = _fonts_with(letters - most) if most else None
    return None if others is None else (best, *others)


def legible_names(classes: Sequence[str]) -> list[str]:
    """Each name on one line, or its number if no font has its letters. A warning gives the key."""
    names = list(map(one_line, classes))
    key = {n: name for n, name in enumerate(names) if _fonts_with(_lacking(name)) is None}
    if key:
        warn_once(
            "No installed font has the letters of some classes (the Noto fonts do), so pictures "
            "show their numbers: " + ", ".join(f"#{n} is {name}" for n, name in key.items())
        )
    return [f"#{n}" if n in key else name for n, name in enumerate(names)]


@lru_cache(maxsize=64)
def _sized(path: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(path, size)


def runs(text: str, size: int) -> Iterator[Run]:
    """The text in pieces for Pillow, which draws with one font at a time."""
    helpers = _fonts_with(_lacking(text)) or ()

    def font_of(letter: str) -> str:
        return next((path for path in helpers if _has(path, letter)), _USUAL)

    for path, letters in groupby(text, font_of):
        yield Run("".join(letters), _sized(path, size))


@cache
def _family(path: str) -> str:
    from matplotlib.font_manager import fontManager

    fontManager.addfont(path)
    return FT2Font(path).family_name


def font_families(text: str) -> list[str]:
    """The `fontfamily` with which matplotlib can draw the text."""
    return [*matplotlib.rcParams["font.family"], *map(_family, _fonts_with(_lacking(text)) or ())]
