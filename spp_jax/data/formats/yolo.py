"""YOLO's text files, one for each image, with a row for each object in fractions of the image."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from spp_jax.data.files import peek, read_lines
from spp_jax.data.formats.outlines import centred_box, polygon_bounds
from spp_jax.data.formats.records import Claim, Labelled, Reading, Record, Shape, number, read_each
from spp_jax.data.formats.yolo_config import (
    CONFIG_SUFFIXES,
    Config,
    config_above,
    find_config,
    is_config,
    is_name_list,
    is_of_drafts,
    looks_like_a_heading,
    read_name_list,
)
from spp_jax.data.inventory import Inventory, by_folder, in_folders_where, parent_of
from spp_jax.data.naming import ANNOTATION_WORDS, is_layout_name, is_only_a_split, words_in
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

# A box may overhang its image a little. Larger numbers are pixels or percentages.
_LARGEST_FRACTION = 1.5
_RESULTS = re.compile(r"comp\d.*_det_", re.IGNORECASE)
_PROSE = re.compile(r"readme|licen[cs]e", re.IGNORECASE)
_CHARACTERS_QUOTED = 60
# Where saved labels go, as CVAT imports them.
DRAFTS = "labels/train"


def _numbers(line: str) -> list[float]:
    """The class and the coordinates, or nothing if the line is not a row of labels."""
    line = line.partition("#")[0]
    fields = [field.strip(',"') for field in re.split(r"[\s;]+", line.strip(" ;"))]
    if len(fields) < 5:  # Commas are then separators, and not decimal commas.
        fields = re.split(r'[\s,"]+', line.strip(' ,"'))
    try:
        values = [number(field) for field in fields if field]
    except ValueError:
        return []
    return values if len(values) >= 5 and values[0].is_integer() and values[0] >= 0 else []


def _has_label_rows(path: Path) -> bool:
    rows = filter(None, map(_numbers, peek(path).splitlines()[:5]))
    return any(len(row) == 5 or max(row[1:5]) <= _LARGEST_FRACTION for row in rows)


def _is_something_else(path: Path) -> bool:
    """An image may be called test1.jpg or licence_plate.jpg, so a name alone settles little."""
    if is_name_list(path) or _RESULTS.match(path.name):
        return True
    is_named_so = _PROSE.match(path.name) or is_only_a_split(path.stem)
    return bool(is_named_so and peek(path).strip() and not _has_label_rows(path))


def claim(inventory: Inventory) -> Claim:
    configs = list(filter(is_config, inventory.candidates(CONFIG_SUFFIXES)))
    candidates = (inventory.files if configs else inventory.candidates)({".txt"})
    texts = [path for path in candidates if not _is_something_else(path)]
    folders = {path.parent for path in in_folders_where(_has_label_rows, texts)}
    if folders or configs:  # Then a folder of labels counts even if they are all empty or damaged.
        for folder in by_folder(texts):
            words = {word for part in inventory.parts(folder) for word in words_in(part)}
            if words & ANNOTATION_WORDS or inventory.images.get(folder):
                folders.add(folder)
    files = [path for path in texts if path.parent in folders]
    return Claim.of(files or configs, "text files with rows of a class number and coordinates")


def _shape(line: str, names: Mapping[int, str], has_keypoints: bool) -> Shape | str:
    """The object on a line, or what is wrong with the line."""
    label, *values = _numbers(line) or [0.0]
    is_box = len(values) in (4, 5) or (has_keypoints and len(values) > 4)
    values = values[:4] if is_box else values
    if not values or len(values) % 2:
        return "that is neither 'class x y width height' nor a polygon"
    if not all(abs(value) <= _LARGEST_FRACTION for value in values):
        return "whose numbers are not fractions of the image's sides"
    if names and int(label) not in names:
        return "whose class number has no name"
    box = centred_box(*values) if is_box else polygon_bounds(values)
    return Shape(names.get(int(label), str(int(label))), box)


def _looks_like_a_pose(line: str) -> bool:
    """Whether a row is better read as a box with points in it, than as a polygon."""
    values = _numbers(line)[1:]
    if len(values) < 10 or len(values) % 2:
        return False
    x0, y0, x1, y1 = centred_box(*values[:4])
    points = zip(values[2::2], values[3::2], strict=True)
    # A hidden keypoint is at the origin. A polygon's second corner would be near its others.
    second, *others = ((x0 <= x <= x1 and y0 <= y <= y1) or x == y == 0 for x, y in points)
    return all(others) and not second


def _read_file(
    path: Path, names: Mapping[int, str], has_keypoints: bool, problems: Problems
) -> tuple[Shape, ...]:
    lines = [(index, line) for index, line in read_lines(path) if not line.startswith("#")]
    rows = {index: _shape(line, names, has_keypoints) for index, line in lines}
    faults = {index: row for index, row in rows.items() if isinstance(row, str)}
    if faults and len(faults) == len(rows):  # Such an image must not pass for background.
        index, fault = next(iter(faults.items()))
        row = dict(lines)[index][:_CHARACTERS_QUOTED]
        raise InputError(f"{path}: line {index}, {row!r}, is a row {fault}")
    for index, fault in faults.items():
        problems.add(f"dropped a row {fault}", path, f"line {index}")
    if not has_keypoints and lines and len(_numbers(lines[0][1])) == 6:
        problems.doubt(
            "ignored a sixth number in each row; these may be a model's predictions", path
        )
    if not has_keypoints and lines and all(_looks_like_a_pose(line) for _, line in lines):
        cause = "read as polygons, but may be boxes with keypoints; if so, put kpt_shape in"
        problems.doubt(f"{cause} data.yaml", path)
    return tuple(row for row in rows.values() if isinstance(row, Shape))


def _name_lists(inventory: Inventory) -> list[Path]:
    found = list(filter(is_name_list, inventory.files({".txt", ".names", ".labels"})))
    folder = inventory.root
    # A source such as labels/train has its names further up.
    while not found and (is_layout_name(folder.name) or is_only_a_split(folder.name)):
        if (folder := parent_of(folder)) == parent_of(parent_of(parent_of(inventory.root))):
            break
        found = sorted(filter(is_name_list, folder.glob("*")))
    return found


def _nearest_names(
    folder: Path, lists: Mapping[Path, dict[int, str]], homes: Mapping[Path, list[Path]]
) -> dict[int, str]:
    """labelImg keeps a list in each folder of labels, and their orders can differ."""
    paths = next(filter(None, map(homes.get, (folder, *folder.parents))), None) or list(lists)
    for path in paths[1:]:
        if lists[path] != lists[paths[0]]:
            raise InputError(
                f"{paths[0]} and {path} name the classes of {folder} differently; remove one, or "
                "write a data.yaml"
            )
    return lists[paths[0]] if paths else {}


def _names_by_folder(
    folders: Sequence[Path], config: Config | None, lists: Sequence[Path], problems: Problems
) -> dict[Path, Mapping[int, str]]:
    listed = {path: read_name_list(path) for path in lists}
    if config and config.names:
        for path in (path for path, names in listed.items() if names != config.names):
            problems.doubt(f"names other classes than {config.path}, whose names were used", path)
        return dict.fromkeys(folders, config.names)
    if not any(listed.values()):
        problems.add("no data.yaml, classes.txt or .names file names the classes; they are numbers")
    homes = by_folder(lists)
    return {folder: _nearest_names(folder, listed, homes) for folder in folders}


def _report_headings(lists: Sequence[Path], used: set[str], problems: Problems) -> None:
    """A heading shifts every name by one, which leaves the last with no object."""
    for path in lists:
        names = list(read_name_list(path).values())
        if len(names) > 1 and looks_like_a_heading(names[0], names[1:]) and names[-1] not in used:
            cause = (
                "the first line looks like a heading or a count, but names class 0; if it is one, "
                "remove it"
            )
            problems.doubt(cause, path, repr(names[0]))


def _check_paths(config: Config, files: Sequence[Path], problems: Problems) -> None:
    if all(map(is_config, files)):  # It was claimed for want of any label file.
        cause = f"; {config.missing[0]!r} leads nowhere" if config.missing else ""
        raise InputError(f"{config.path}: found no label files{cause}. Nothing is downloaded")
    for entry in config.missing:
        problems.add("gives a path that leads nowhere", config.path, entry)


def _refuse_other_labels(config: Config, files: Sequence[Path]) -> None:
    """The drafts' list would leave them out, and its names might not be theirs."""
    own = config.path.parent / DRAFTS
    if other := next((file for file in files if not file.is_relative_to(own)), None):
        raise InputError(
            f"{config.path} describes only the drafts that spp detect saved, and {other} is not "
            "one of them. Keep the two apart, and fit with --data LABELLED --add DRAFTS"
        )


def read(files: Sequence[Path], inventory: Inventory, problems: Problems) -> Reading:
    config = find_config(inventory) or config_above(inventory.root)
    if config:
        _check_paths(config, files, problems)
    splits = config.splits if config else {}
    listings = [place for places in splits.values() for place in places]
    files, lists = [path for path in files if path not in listings], _name_lists(inventory)
    if config and is_of_drafts(config.path):
        _refuse_other_labels(config, files)
    names = _names_by_folder(list(by_folder(files)), config, lists, problems)
    has_keypoints = config is not None and config.has_keypoints
    shapes = read_each(
        files, lambda path: _read_file(path, names[path.parent], has_keypoints, problems), problems
    )
    seen = {shape.name for found in shapes.values() for shape in found}
    own_list = [config.name_list] if config and config.name_list else []
    _report_headings(own_list if config and config.names else lists, seen, problems)
    # Result files number the classes from 1, in the dataset's own order.
    ids: dict[Path, dict[int | str, str]] = {
        folder: {key + 1: name for key, name in each.items()} for folder, each in names.items()
    }
    if not any(ids.values()):
        ids = {folder: {int(name) + 1: name for name in seen} for folder in ids}
    records = [
        Record(path, shapes=found, is_relative=True, category_names=ids[path.parent])
        for path, found in shapes.items()
    ]
    return Reading(
        records,
        file_per_image=True,
        consulted=[*lists, *own_list, *([config.path] if config else [])],
        splits=splits,
        has_background=inventory.focus in (None, config and config.path),
        damaged=[path for path in files if path not in shapes],
    )


def label_text(image: Labelled) -> str:
    """Five fields to a row and no score, since a sixth would be taken for a track or a polygon."""
    height, width = image.size
    rows = (
        (
            label,
            (x0 + x1) / 2 / width,
            (y0 + y1) / 2 / height,
            (x1 - x0) / width,
            (y1 - y0) / height,
        )
        for label, (x0, y0, x1, y1) in zip(image.labels, image.boxes, strict=True)
    )
    return "".join("{} {:.8f} {:.8f} {:.8f} {:.8f}\n".format(*row) for row in rows)


def is_label_file(path: Path) -> bool:
    return not peek(path).strip() or _has_label_rows(path)
