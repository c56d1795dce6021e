"""The note that a folder of saved labels keeps of where their images are."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from spp_jax.atomic import write_text
from spp_jax.data.files import peek
from spp_jax.data.spellings import real, relative

# Hidden, so that neither an annotation tool nor a reader takes it for labels.
NOTE = ".spp-images"


class SavedImages(NamedTuple):
    # The folder that the labels name their images from.
    root: Path
    # The folders under it that hold them. It may be a whole drive, too large to search.
    folders: frozenset[str]


def record_images(folder: Path, images: SavedImages) -> None:
    """The root is relative, so that a project can move as a whole."""
    lines = [relative(real(images.root), real(folder)).as_posix(), *sorted(images.folders)]
    write_text(folder / NOTE, "".join(f"{line}\n" for line in lines))


def recorded_images(folder: Path) -> SavedImages | None:
    """Where the images are that the labels in `folder` were saved for, if they are still there."""
    stated, *folders = peek(folder / NOTE, -1).splitlines() or [""]
    root = real(folder / stated)
    return SavedImages(root, frozenset(folders)) if stated and root.is_dir() else None
