"""Saving a model's detections as labels, to be corrected in an annotation tool."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from spp_jax.data.detections import Detections
from spp_jax.data.formats.names import LabelFormat
from spp_jax.errors import InputError


class LabelWriter:
    def __init__(
        self,
        folder: str | os.PathLike[str],
        format: LabelFormat,
        images: Sequence[str | os.PathLike[str]],
        classes: Sequence[str],
        *,
        overwrite: bool = False,
    ) -> None:
        self.folder, self.image_folder, self.count = Path(folder), Path(), 0
        raise InputError(f"labels cannot be saved as {format} yet")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def add(self, image: str | os.PathLike[str], size: tuple[int, int], found: Detections) -> None:
        pass
