"""Looking beside a source that holds annotations and not their images."""

from __future__ import annotations

import os
from collections.abc import Set
from pathlib import Path

from spp_jax.data.files import is_clutter
from spp_jax.data.inventory import Inventory, parent_of, take_inventory
from spp_jax.data.naming import (
    ANNOTATION_WORDS,
    IMAGE_WORDS,
    image_stem,
    is_layout_name,
    is_only_a_split,
    is_secondary,
    words_in,
)
from spp_jax.data.problems import Problems

# A parent with more folders than this is not one dataset's.
_MOST_SIBLINGS = 100


def _holds_most(inventory: Inventory, stems: Set[str]) -> bool:
    found = {image_stem(name).casefold() for names in inventory.images.values() for name in names}
    return 2 * len(stems & found) >= len(stems) > 0


def _siblings(folder: Path) -> list[Path]:
    parent = parent_of(folder)
    try:
        children = sorted(path for path in parent.iterdir() if not is_clutter(path.name))
        return [path for path in children if path.is_dir() and not path.samefile(folder)]
    except OSError:
        return []


def _name_of(folder: Path) -> str:
    return Path(os.path.normpath(folder.absolute())).name


def _is_for_images(folder: Path, beside: Path) -> bool:
    if not is_layout_name(folder.name) and not is_only_a_split(folder.name):
        return False
    is_beside_annotations = ANNOTATION_WORDS.intersection(words_in(_name_of(beside)))
    return bool(IMAGE_WORDS.intersection(words_in(folder.name)) or is_beside_annotations)


def _in_usual_places(root: Path, stems: Set[str]) -> list[Path]:
    # From labels/train or coco/annotations, the images may be two folders up.
    name = _name_of(root)
    is_inner = is_only_a_split(name) or is_layout_name(name)
    for start in [root, parent_of(root)] if is_inner else [root]:
        usual = [folder for folder in _siblings(start) if _is_for_images(folder, start)]
        inventory = take_inventory(parent_of(start), depth=0, also=usual)
        found = [p for p in inventory.image_paths() if image_stem(p.name).casefold() in stems]
        if found:
            return [path for path in found if name in path.parts[-3:-1]] or found
    return []


def images_nearby(source: Inventory, stems: Set[str], problems: Problems) -> list[Path]:
    """Images outside the source: where datasets usually keep them, or in the one likely sibling."""
    if found := _in_usual_places(source.root, stems):
        return found
    siblings = _siblings(source.root)
    if any(source.images.values()) or len(siblings) > _MOST_SIBLINGS:
        return []
    inventories = (take_inventory(folder, depth=1) for folder in siblings)
    # A folder with annotations of its own is another dataset.
    likely = [each for each in inventories if not each.documents and _holds_most(each, stems)]
    likely = [each for each in likely if not is_secondary(each.root.name)]
    if len(likely) != 1:
        return []
    problems.doubt("the images were taken from here; --images names another folder", likely[0].root)
    return list(likely[0].image_paths())
