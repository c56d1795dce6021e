"""Saving figures without pyplot's global state."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from spp_jax.atomic import atomic_file
from spp_jax.errors import InputError
from spp_jax.progress import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain(text: str) -> str:
    """A name that matplotlib can draw in any format, and does not read as maths."""
    return one_line(text).replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box in its place says as much.
        figure.savefig(file, format=path.suffix[1:] or "png", dpi=110)


def require_picture_path(path: Path | None) -> None:
    """Refuse, before any long work, a name that `save_figure` could not write."""
    if path and path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise InputError(f"{path}: a picture's name must end in .png, .jpg, .pdf or .svg")
