"""Naming and saving drawings, so that they replace nothing but earlier drawings."""

from __future__ import annotations

import io
from collections.abc import Container, Iterable
from itertools import count
from pathlib import Path

from PIL import Image

from spp_jax.viz.marks import may_draw_at, require_drawable, write_drawing

PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png")
_LONGEST_JPEG_SIDE = 65_500


def _identity(path: Path) -> str:
    # Most disks of Windows and macOS ignore case.
    return str(path.resolve()).casefold()


def free_path(wanted: Path, taken: Container[str] = ()) -> Path:
    """`wanted`, or else the first of NAME-2, NAME-3... at which a drawing may be saved."""
    paths = (wanted.with_stem(f"{wanted.stem}-{n}") if n > 1 else wanted for n in count(1))
    return next(path for path in paths if _identity(path) not in taken and may_draw_at(path))


def free_paths(wanted: Iterable[Path], inputs: Iterable[Path]) -> list[Path]:
    """A `free_path` for each, which is neither another's nor one of the `inputs`."""
    paths, taken = [], set(map(_identity, inputs))
    for each in wanted:
        paths.append(free_path(each, taken))
        taken.add(_identity(paths[-1]))
    return paths


def save_picture(image: Image.Image, path: Path) -> None:
    """As a PNG if the name says so, and else as a JPEG."""
    require_drawable(path)
    content = io.BytesIO()
    if path.suffix.lower() == ".png":
        image.save(content, "PNG")
    else:
        image.thumbnail((_LONGEST_JPEG_SIDE, _LONGEST_JPEG_SIDE))
        image.save(content, "JPEG", quality=92)
    write_drawing(path, content.getvalue())
