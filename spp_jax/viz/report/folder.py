"""The report's files, which take the place of an earlier report's and of nothing else."""

from __future__ import annotations

import hashlib
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from PIL import Image

from spp_jax.atomic import atomic_file, write_text
from spp_jax.errors import InputError

# In the head of every page, which is how one is known again.
SIGNATURE = '<meta name="generator" content="spp-jax report">'
_HEAD_BYTES, _QUALITY = 512, 82
# The readers of datasets pass over a hidden folder.
_PICTURES, _HIDDEN_PICTURES = "pictures", ".pictures"


def _name_for(content: bytes) -> str:
    """A file that bears the digest of its own content is one that a report wrote."""
    return f"spp-{hashlib.sha256(content).hexdigest()[:20]}.jpg"


def _is_report(index: Path) -> bool:
    if index.is_symlink() or not index.is_file():
        return False
    with index.open("rb") as file:
        return SIGNATURE.encode() in file.read(_HEAD_BYTES)


@dataclass(frozen=True)
class ReportFolder:
    """Takes pictures, and then the page. Until that is written, an earlier report stays whole."""

    path: Path
    pictures: Path
    _added: set[Path] = field(default_factory=set, repr=False)

    @classmethod
    def at(cls, path: Path, sources: Sequence[Path] = ()) -> ReportFolder:
        """Writes nothing, and refuses a folder that could not take the report.

        Args:
          path: The folder.
          sources: The dataset's files and folders. Inside those, the pictures are hidden, so that
            they never become part of it.
        """
        homes = [(each.parent if each.is_file() else each).resolve() for each in sources]
        is_inside = any(map(path.resolve().is_relative_to, homes))
        folder = cls(path, path / (_HIDDEN_PICTURES if is_inside else _PICTURES))
        nearest = next(filter(os.path.lexists, [folder.pictures, *folder.pictures.parents]))
        if not nearest.is_dir():
            raise InputError(f"--report {path}: {nearest} is not a folder; choose another")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"--report {path}: {nearest} cannot be written to")
        folder._require_own_index()
        return folder

    @property
    def index(self) -> Path:
        return self.path / "index.html"

    def _require_own_index(self) -> None:
        if os.path.lexists(self.index) and not _is_report(self.index):
            raise InputError(
                f"--report would replace {self.index}, which is not a report; choose another folder"
            )

    def add_picture(self, image: Image.Image) -> str:
        """Gives its address in the page."""
        encoded = io.BytesIO()
        image.save(encoded, "JPEG", quality=_QUALITY, comment=b"")
        path = self.pictures / _name_for(encoded.getvalue())
        if not os.path.lexists(path):
            with atomic_file(path) as file:
                file.write(encoded.getvalue())
        self._added.add(path)
        return f"{self.pictures.name}/{path.name}"

    def finish(self, page: str) -> None:
        self._require_own_index()
        write_text(self.index, page)
        for name in (_PICTURES, _HIDDEN_PICTURES):
            if (self.path / name).is_symlink():  # Another report may share what it leads to.
                continue
            for path in set((self.path / name).glob("spp-*.jpg")) - self._added:
                if path.is_file() and path.name == _name_for(path.read_bytes()):
                    path.unlink()
