"""What a file's place in the tree says about it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from spp_jax.data.formats.records import Record
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import LAYOUT_WORDS, clean_name, is_secondary, split_in, split_named


@dataclass(frozen=True)
class Place:
    parts: tuple[str, ...]
    # What tells this part of the dataset from others: `labels/train` and `train/images` agree.
    marks: frozenset[str]
    split: str | None
    is_secondary: bool


def place_of(parts: Sequence[str]) -> Place:
    """
    >>> place_of(["labels", "Valid", "day1"]).marks == place_of(["val", "day1_images"]).marks
    True
    """
    marks = set()
    for part in parts:
        tokens = re.findall(r"[^\W_]+", clean_name(part).casefold())
        mark = "".join(token for token in tokens if token not in LAYOUT_WORDS)
        marks |= {split_named(mark) or mark, split_in(part) or ""}
    splits = [*map(split_named, parts), *map(split_in, reversed(parts))]
    split = next(filter(None, splits), None)
    return Place(tuple(parts), frozenset(marks - {""}), split, any(map(is_secondary, parts)))


class Places:
    """The places of a dataset's folders and annotations, each worked out once."""

    def __init__(self, inventory: Inventory, file_per_image: bool) -> None:
        self.inventory, self.file_per_image = inventory, file_per_image
        self._known: dict[tuple[Path, str], Place] = {}

    def of_folder(self, folder: Path, name: str = "") -> Place:
        if (folder, name) not in self._known:
            parts = self.inventory.parts(folder)
            self._known[folder, name] = place_of((*parts, name) if name else parts)
        return self._known[folder, name]

    def of_record(self, record: Record) -> Place:
        """A file about many images says as much by its name as a folder does."""
        name = "" if self.file_per_image else record.origin.stem
        return self.of_folder(record.origin.parent, name)

    def source_of(self, record: Record) -> Path:
        """The folder or file that stands or falls as one set of annotations."""
        return record.origin.parent if self.file_per_image else record.origin

    def split_of(self, record: Record) -> str | None:
        if record.split:
            return split_in(record.split) or record.split
        in_name = None if self.file_per_image else split_in(record.origin.stem)
        return in_name or self.of_record(record).split
