"""The note that a folder of saved labels keeps of where their images are."""

from __future__ import annotations

from pathlib import Path

from spp_jax.atomic import write_text
from spp_jax.data.files import peek
from spp_jax.data.spellings import real, relative

# Hidden, so that neither an annotation tool nor a reader takes it for labels.
NOTE = ".spp-images"


def record_images(folder: Path, images: Path) -> None:
    """The path is relative, so that a project can move as a whole."""
    write_text(folder / NOTE, relative(real(images), real(folder)).as_posix() + "\n")


def recorded_images(folder: Path) -> Path | None:
    """The folder of the images that the labels in `folder` were saved for, if it is still there."""
    stated = peek(folder / NOTE).rstrip("\r\n")
    images = real(folder / stated)
    return images if stated and images.is_dir() else None
