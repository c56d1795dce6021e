"""One listing of a dataset's files, which every format then consults."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from spp_jax.data.files import IMAGE_SUFFIXES, UNDECODABLE_SUFFIXES, has_suffix, is_clutter
from spp_jax.data.spellings import real, relative, spelt_from

DOCUMENT_SUFFIXES = frozenset(
    {
        ".xml",
        ".json",
        ".jsonl",
        ".txt",
        ".csv",
        ".tsv",
        ".yaml",
        ".yml",
        ".names",
        ".data",
        ".labels",
    }
)
_SAMPLED_PER_FOLDER = 20


@dataclass(frozen=True)
class Inventory:
    """Files by folder, in sorted order. They are names, because a million `Path`s are slow."""

    root: Path
    # The source, if it is one file in `root`.
    focus: Path | None = None
    # Every folder is a key of `images`, even one that has none.
    images: dict[Path, list[str]] = field(default_factory=dict)
    documents: dict[Path, list[str]] = field(default_factory=dict)
    undecodable: list[Path] = field(default_factory=list)
    # Folders that were not entered, and why.
    closed: dict[Path, str] = field(default_factory=dict)
    # The folders in which some image is a link.
    with_links: set[Path] = field(default_factory=set)

    def image_paths(self) -> Iterator[Path]:
        return (folder / name for folder, names in self.images.items() for name in names)

    def files(self, suffixes: Collection[str]) -> list[Path]:
        return [
            folder / name
            for folder, names in self.documents.items()
            for name in names
            if has_suffix(name, suffixes)
        ]

    def candidates(self, suffixes: Collection[str]) -> list[Path]:
        """The files that a format may take for its annotations."""
        if self.focus:
            return [self.focus] if has_suffix(self.focus.name, suffixes) else []
        return self.files(suffixes)

    def parts(self, path: Path) -> tuple[str, ...]:
        """The names on the way from the root to `path`."""
        way = relative(path, self.root)
        return tuple(part for part in way.parts if part not in ("..", way.anchor))


def by_folder(paths: Iterable[Path]) -> dict[Path, list[Path]]:
    folders: dict[Path, list[Path]] = {}
    for path in paths:
        folders.setdefault(path.parent, []).append(path)
    return folders


def in_folders_where(test: Callable[[Path], bool], paths: Iterable[Path]) -> list[Path]:
    """The files of each folder in which a sample has one that passes `test`.

    A damaged file is thus claimed along with its neighbours, and reported when it is read.
    """
    return [
        path
        for files in by_folder(paths).values()
        if any(map(test, files[:: len(files) // _SAMPLED_PER_FOLDER + 1]))
        for path in files
    ]


def parent_of(folder: Path) -> Path:
    """Unlike `Path.parent`, this leaves `.` and `..` too."""
    return Path(os.path.normpath(folder / ".."))


def _is_alias(link: Path, above: Collection[Path]) -> bool:
    """Whether a link leads back up the tree, or to a folder beside it that is listed anyway."""
    target = link.resolve()
    is_sibling = target.parent == link.parent.resolve() and not is_clutter(target.name)
    return is_sibling or any(folder.resolve().is_relative_to(target) for folder in above)


def _list_folder(folder: Path, inventory: Inventory) -> list[Path]:
    """Record the files of one folder, and give its subfolders."""
    images, documents, folders = [], [], []
    with os.scandir(folder) as entries:
        for entry in entries:
            name = entry.name
            if is_clutter(name):
                continue
            # A link to an image is not followed here, which saves a system call for each.
            if has_suffix(name, IMAGE_SUFFIXES) and not entry.is_dir(follow_symlinks=False):
                images.append(name)
                if entry.is_symlink():
                    inventory.with_links.add(folder)
            elif entry.is_dir():
                folders.append(name)
            elif has_suffix(name, DOCUMENT_SUFFIXES):
                documents.append(name)
            elif has_suffix(name, UNDECODABLE_SUFFIXES):
                inventory.undecodable.append(folder / name)
    inventory.images[folder] = sorted(images)
    if documents:
        inventory.documents[folder] = sorted(documents)
    return [folder / name for name in sorted(folders)]


def inventory_of_folders(root: Path, folders: Iterable[Path]) -> Inventory:
    """The files of just these folders under `root`. One that is gone has none."""
    inventory = Inventory(root)
    for folder in sorted(folders):
        with suppress(OSError):
            _list_folder(folder, inventory)
    return inventory


def take_inventory(
    root: Path, *, focus: Path | None = None, depth: int | None = None, also: Iterable[Path] = ()
) -> Inventory:
    """List `root` down to `depth` folders below it, and all that is in the folders of `also`."""
    inventory = Inventory(root, focus)
    pending: list[tuple[Path, tuple[Path, ...], int | None]]
    others = [spelt_from(root, folder) for folder in also]
    pending = [(folder, (), None) for folder in reversed(others)]
    pending.append((root, (), None if root in others else depth))
    listed: set[Path] = set()
    while pending:
        folder, above, most = pending.pop()
        if folder in inventory.images or (not above and real(folder) in listed):
            continue
        if above and folder.is_symlink() and _is_alias(folder, above):
            inventory.closed[folder] = "a link to a folder that is already listed"
            continue
        try:
            children = _list_folder(folder, inventory)
        except OSError as error:
            inventory.closed[folder] = (error.strerror or str(error)).lower()
            continue
        if others:
            listed.add(real(folder))
        if most is None or len(above) < most:
            pending += [(child, (*above, folder), most) for child in reversed(children)]
    inventory.undecodable.sort()
    return inventory
