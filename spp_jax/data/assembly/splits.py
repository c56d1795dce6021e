"""Which images are in which split: by declaration, by lists, or by the names of their files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from spp_jax.data.assembly.pairing import Pair
from spp_jax.data.assembly.places import Places, place_of
from spp_jax.data.assembly.split_lists import find_lists, read_lists
from spp_jax.data.formats.records import Reading
from spp_jax.data.naming import is_only_a_split, split_in, split_named
from spp_jax.data.problems import Problems

# Splits that must share no image.
KEPT_APART = (("train", "test"), ("trainval", "test"), ("train", "val"), ("val", "test"))


@dataclass(frozen=True)
class Division:
    splits: Mapping[str, Sequence[Path]]
    # Images in no split, which are then not in the dataset either.
    left_out: frozenset[Path] = frozenset()
    consulted: Sequence[Path] = ()


def inside(folders: Sequence[Path], images: Sequence[Path]) -> list[Path]:
    """The images that are under any of `folders`, by whatever path these are reached."""
    targets = {folder.resolve() for folder in folders}
    parents = {
        parent
        for parent in {image.parent for image in images}
        if any(up.resolve() in targets for up in (parent, *parent.parents))
    }
    return [image for image in images if image.parent in parents]


def _declared(
    reading: Reading, pairs: Sequence[Pair], places: Places, problems: Problems
) -> dict[str, list[Path]]:
    lists = {s: [p for p in paths if p.is_file()] for s, paths in reading.splits.items()}
    listed = read_lists(lists, pairs, places, problems)
    # An image may be in a split's folder by way of a link.
    images = {path: pair.image for pair in pairs for path in (pair.image, *pair.other_paths)}
    within = {split: inside(paths, list(images)) for split, paths in reading.splits.items()}
    return {
        split: list(dict.fromkeys([images[path] for path in paths] + listed.get(split, [])))
        for split, paths in within.items()
    }


def _splits_of_folders(folders: set[tuple[str, ...]]) -> dict[tuple[str, ...], str | None]:
    """A wrapper's name says nothing, and `bullet_train` is a split only beside another one."""
    is_shared = [len(set(names)) == 1 for names in zip(*folders, strict=False)]
    shared = [*is_shared, False].index(False)
    lenient = {parts: place_of(parts[shared:]).split for parts in folders}
    if len(set(lenient.values()) - {None}) > 1:
        return lenient
    return {
        parts: place_of(
            [*filter(split_named, parts[:shared]), *filter(is_only_a_split, parts[shared:])]
        ).split
        for parts in folders
    }


def _by_names(
    pairs: Sequence[Pair], places: Places, is_one_file: bool, problems: Problems
) -> list[str | None]:
    """Each pair's split, from its record, its file's name, its folder, or its image's folder."""
    origins = [places.of_folder(pair.record.origin.parent).parts for pair in pairs]
    homes = [places.of_folder(pair.image.parent).parts for pair in pairs]
    of_origin, of_home = _splits_of_folders(set(origins)), _splits_of_folders(set(homes))

    def split_of(pair: Pair, origin: tuple[str, ...], home: tuple[str, ...]) -> str | None:
        record = pair.record
        in_name = None if places.file_per_image else split_in(record.origin.stem)
        placed = of_home[home] if is_one_file else in_name or of_origin[origin] or of_home[home]
        if not record.split or placed in record.other_splits:
            return placed
        stated = places.split_of(record)
        if stated == "train" and placed == "test":
            cause = "lies among the test images, but its annotation puts it in train"
            problems.doubt(cause, pair.image, str(record.origin))
        return stated

    return list(map(split_of, pairs, origins, homes))


def _named(
    reading: Reading, pairs: Sequence[Pair], places: Places, problems: Problems
) -> dict[str, list[Path]]:
    origins = {pair.record.origin for pair in pairs}
    is_shared = any(pair.also_in for pair in pairs)
    is_one_file = not places.file_per_image and len(origins) == 1 and not is_shared
    splits, rest = defaultdict(list), []
    named = list(zip(pairs, _by_names(pairs, places, is_one_file, problems), strict=True))
    with_splits = {pair.record.origin.parent for pair, split in named if split}
    for pair, split in named:
        # extra.json beside train.json is a split. A file in a folder extra/ beside train/ is not.
        is_among_splits = not with_splits or pair.record.origin.parent in with_splits
        if not split and reading.files_are_splits and not is_one_file and is_among_splits:
            split = pair.record.origin.stem
        for name in dict.fromkeys(filter(None, (split, *pair.also_in))):
            splits[name].append(pair.image)
        if not split and not pair.also_in:
            rest.append(pair.image)
    if len(splits) == 1 and not rest and (is_one_file or not split_named(*splits)):
        return {}
    if set(splits) == {"train"} and len(rest) >= len(splits["train"]):
        problems.add("there is no val or test, and half the images are not in train: no splits")
        return {}
    if splits and rest and set(splits) <= {"val", "test"}:
        problems.add(f"there is no train split, so the {len(rest)} images in no other became it")
        return {"train": rest, **splits}
    return dict(splits)


def _listed(
    reading: Reading, pairs: Sequence[Pair], places: Places, problems: Problems
) -> Division:
    annotations = {*(record.origin for record in reading.records), *reading.damaged}
    for lists in find_lists(places.inventory, annotations):
        if splits := read_lists(lists, pairs, places, problems):
            members = {image for images in splits.values() for image in images}
            for image in (pair.image for pair in pairs if pair.image not in members):
                problems.add("in no split's list, so used only with --split all", image)
            return Division(splits, consulted=[path for each in lists.values() for path in each])
    return Division({})


def _division(
    reading: Reading, pairs: Sequence[Pair], places: Places, problems: Problems
) -> Division:
    splits = _declared(reading, pairs, places, problems)
    consulted = [path for paths in reading.splits.values() for path in paths]
    if not any(splits.values()):
        stated = {places.split_of(pair.record) for pair in pairs} - {None}
        is_stated = not places.file_per_image and len(stated) > 1
        may_be_listed = not is_stated and not places.inventory.focus
        if may_be_listed and (listed := _listed(reading, pairs, places, problems)).splits:
            return listed
        splits = _named(reading, pairs, places, problems)
    members = {image for images in splits.values() for image in images}
    strays = [pair for pair in pairs if splits and pair.image not in members]
    for pair in strays:
        detail = f"and {pair.record.origin}" if pair.record.origin != pair.image else ""
        problems.add("not in train, val or test, so left out", pair.image, detail)
    return Division(splits, frozenset(pair.image for pair in strays), consulted)


def divide(reading: Reading, pairs: Sequence[Pair], places: Places, problems: Problems) -> Division:
    """The splits, without empty ones. Images that two of them share are reported."""
    division = _division(reading, pairs, places, problems)
    splits = {split: images for split, images in division.splits.items() if images}
    for split in (split for split in division.splits if split not in splits):
        problems.add(f"the split {split} has no annotated image, and was left out")
    for one, other in KEPT_APART:
        known = set(splits.get("train", ())) if one == "trainval" else set()
        for image in sorted(set(splits.get(one, ())).intersection(splits.get(other, ())) - known):
            problems.doubt(f"in both {one} and {other}", image)
    return Division(splits, division.left_out, division.consulted)
