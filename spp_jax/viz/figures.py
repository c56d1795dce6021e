"""Saving figures without pyplot's global state."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from spp_jax.errors import InputError
from spp_jax.progress import one_line
from spp_jax.viz.marks import require_drawable, write_drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plain(text: str) -> str:
    """A name that matplotlib can draw in any format, and does not read as maths."""
    return one_line(text).replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A box in its place says as much.
        figure.savefig(content, format=path.suffix[1:] or "png", dpi=110)
    write_drawing(path, content.getvalue())


def require_picture_path(path: Path | None) -> None:
    """Refuse, before any long work, a name that `save_figure` could not or must not write."""
    if path and path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise InputError(f"{path}: a picture's name must end in .png, .jpg, .pdf or .svg")
    if path:
        require_drawable(path)
