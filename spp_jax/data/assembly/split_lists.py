"""Text files that list the images of each split."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from spp_jax.data.assembly.pairing import Namesakes, Pair, shared_ending, stem_key
from spp_jax.data.assembly.places import Places, place_of
from spp_jax.data.files import files_in, has_suffix, read_lines
from spp_jax.data.inventory import Inventory, by_folder, parent_of
from spp_jax.data.naming import is_secondary, path_parts, split_in, split_named
from spp_jax.data.problems import Problems

_USUAL_FOLDERS = ("ImageSets/Main", "ImageSets/DET", "ImageSets", "splits")
# ILSVRC DET divides its training list by class.
_PART_OF_TRAIN = re.compile(r"train_(pos_|neg_|part_)?\d+")


def _named_lists(files: Sequence[Path]) -> dict[str, list[Path]]:
    """The lists among the text files of one folder."""
    is_devkit = "ImageSets" in files[0].parts
    has_folds = any(re.fullmatch(r"(val|test)_\d+", path.stem) for path in files)
    exact, loose = defaultdict(list), defaultdict(list)
    for path in files:
        if split := split_named(path.stem):
            exact[split].append(path)
        elif is_devkit and not has_folds and _PART_OF_TRAIN.fullmatch(path.stem):
            exact["train"].append(path)
        # The devkit also keeps a list per class here, such as cat_train.txt.
        elif is_devkit and "_" not in path.stem:
            exact[path.stem].append(path)
        elif split := split_in(path.stem):
            loose[split].append(path)
    for paths in exact.values():
        paths.sort(key=lambda path: (len(path.stem), path.stem))
    return dict(exact) or {split: paths for split, paths in loose.items() if len(paths) == 1}


def find_lists(inventory: Inventory, annotations: set[Path]) -> list[dict[str, list[Path]]]:
    """The lists of each folder that has any, the likeliest folder first."""
    texts = [path for path in inventory.files({".txt"}) if path not in annotations]
    if not any(inventory.images.values()):  # The source is only the folder of annotations.
        parent = parent_of(inventory.root)
        folders = filter(Path.is_dir, (parent / name for name in (*_USUAL_FOLDERS, ".")))
        texts += [path for folder in folders for path in files_in(folder, {".txt"})]

    def rank(folder: Path) -> tuple[bool, int, int]:
        is_usual = [folder.match(name) for name in _USUAL_FOLDERS]
        parts = inventory.parts(folder)
        return any(map(is_secondary, parts)), [*is_usual, True].index(True), len(parts)

    grouped = by_folder(texts)
    return list(filter(None, (_named_lists(grouped[key]) for key in sorted(grouped, key=rank))))


def _listed(line: str, split: str, namesakes: Namesakes, places: Places) -> Path | None:
    # The devkit's second column is a number; a name may hold spaces.
    for entry in (line, re.sub(r"\s+-?\d+$", "", line), line.split()[0]):
        *folders, name = path_parts(entry.strip('"')) or [""]
        if has_suffix(name, {".xml", ".json", ".txt"}):
            name = name[: name.rfind(".")]
        marks = place_of(folders).marks if folders else frozenset[str]()
        if images := namesakes.likely(stem_key(name), marks or [split]):
            return max(
                images,
                key=lambda image: (
                    len(images) > 1
                    and (
                        shared_ending(folders, image),
                        len(places.of_folder(image.parent).marks & marks),
                        places.of_folder(image.parent).split == split,
                        image.name == name,
                    )
                ),
            )
    return None


def _by_label_file(line: str, listing: Path, images: Mapping[Path, Path]) -> Path | None:
    """YOLO's own rule: `images/a.jpg` is the image that `labels/a.txt` is about."""
    first, *others = path_parts(line) or [""]
    if first != "images" or not others:
        return None
    path = listing.parent.joinpath("labels", *others)
    return images.get(path) or images.get(path.parent / path.stem)


def read_lists(
    lists: Mapping[str, Sequence[Path]], pairs: Sequence[Pair], places: Places, problems: Problems
) -> dict[str, list[Path]]:
    """The images of each split, in the order of its lists. Nothing, if they name none of these."""
    namesakes = Namesakes((pair.image for pair in pairs), places)
    own = pairs if places.file_per_image else ()
    for pair in own:
        # A list may give the annotation's name, where the image's is another.
        for record in (pair.record, *pair.repeats):
            if (stem := stem_key(record.origin.stem)) not in namesakes.by_stem:
                namesakes.by_stem[stem].append(pair.image)
    by_label = {
        p.record.origin.parent / p.record.origin.stem: p.image for p in own if p.is_mirrored
    }
    splits: dict[str, dict[Path, None]] = {split: {} for split in lists}
    unknown = []
    for split, paths in lists.items():
        for path in paths:
            for number, line in read_lines(path):
                image = _by_label_file(line, path, by_label) if by_label else None
                if image := image or _listed(line, split, namesakes, places):
                    splits[split][image] = None
                else:
                    unknown.append((path, f"line {number}: {line!r}"))
    if not any(splits.values()):
        return {}
    for path, detail in unknown:
        problems.add("lists an image that has no usable annotation; left out", path, detail)
    return {split: list(images) for split, images in splits.items()}
