"""What describes a YOLO dataset: `data.yaml`, or Darknet's `obj.data` and lists of names."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from spp_jax.data.files import has_suffix, peek, read_lines, read_text
from spp_jax.data.formats.yaml_files import read_yaml
from spp_jax.data.inventory import Inventory, parent_of
from spp_jax.data.naming import (
    clean_name,
    is_secondary,
    path_parts,
    split_in,
    split_named,
    words_in,
)
from spp_jax.data.spellings import spelt_from
from spp_jax.errors import InputError

CONFIG_SUFFIXES = frozenset({".yaml", ".yml", ".data"})
_NAME_LISTS = ("classes.txt", "labels.txt", "names.txt", "class_names.txt", "_darknet.labels")
_HEADING_WORDS = frozenset(
    {"name", "names", "class", "classes", "classname", "classnames", "label", "labels"}
    | {"category", "categories", "species", "id", "list", "of", "my", "nc", "objects"}
    | {"klasse", "klassen", "kategorie", "kategorien", "namen", "naam", "bezeichnung", "klass"}
    | {"classe", "nom", "noms", "catégorie", "catégories", "étiquette", "étiquettes", "liste"}
    | {"clase", "clases", "nombre", "nombres", "categoría", "categorías", "etiqueta", "etiquetas"}
    | {"classi", "nome", "nomes", "nomi", "categoria", "categorias", "categorie", "de", "des"}
    | {"klasa", "klasy", "nazwa", "sınıf", "sınıflar", "kelas", "luokka"}  # noqa: RUF001
    | {"класс", "классы", "категория", "категории", "название", "метка", "метки"}
    | {"类别", "类名", "类别名称", "名称", "标签", "分类", "類別", "標籤"}
    | {"クラス", "クラス名", "ラベル", "カテゴリ", "名前", "클래스", "라벨", "이름"}
)
_SAVED_BY_US = "# Model-labelled by spp detect\n"
_USUAL_STEMS = ("data", "dataset", "obj")


@dataclass(frozen=True)
class Config:
    path: Path
    names: Mapping[int, str]
    # For each split, folders of images or files that list them.
    splits: Mapping[str, Sequence[Path]]
    # Paths that it gives, and that lead nowhere.
    missing: Sequence[str]
    has_keypoints: bool
    # The list that its names are from, if they are not in it.
    name_list: Path | None = None


def is_name_list(path: Path) -> bool:
    return path.name.lower() in _NAME_LISTS or path.suffix.lower() == ".names"


def read_name_list(path: Path) -> dict[int, str]:
    """A name on each line, numbered from 0. Blank lines are not counted."""
    return dict(enumerate(filter(None, map(clean_name, read_text(path).splitlines()))))


def looks_like_a_heading(line: str, others: Sequence[str]) -> bool:
    """By its words, by being a count of the `others`, or by a capital that they all lack.

    >>> lines = ("class names", "# birds", "birds:", "2", "Linnut", "name tag")
    >>> [looks_like_a_heading(line, ["wren", "owl"]) for line in lines]
    [True, True, True, True, True, False]
    """
    words = words_in(line)
    is_marked = line.startswith(("# ", "//")) or line.endswith((":", "\uff1a"))
    is_count = line == str(len(others)) and not all(map(str.isdecimal, others))
    stands_out = len(others) > 1 and line[0].isupper() and all(map(str.islower, others))
    return is_marked or is_count or stands_out or (bool(words) and _HEADING_WORDS.issuperset(words))


def is_config(path: Path) -> bool:
    if not has_suffix(path.name, CONFIG_SUFFIXES):
        return False
    text = peek(path, 2**16, and_end=True)

    def has(keys: str) -> bool:
        return re.search(rf"""(^|[\s{{,])["']?({keys})["']?\s*[:=]""", text) is not None

    # A model's own YAML has `nc` too, but no images.
    return has("names") or (has("nc|classes|path") and has("train") and has("val|valid"))


def _places(entry: str, base: str, here: Path) -> Iterator[Path]:
    """Where a path may lead, now that the dataset has left the machine that it was written on."""
    written = entry.strip().replace("\\", "/")
    root = Path(os.path.normpath(here / base.replace("\\", "/")))
    parts = [part for part in path_parts(entry) if part != ".."]
    if ".." not in (*path_parts(base), *path_parts(entry)) and not Path(base).is_absolute():
        yield root / written
    # Roboflow writes ../train/images for a folder that is beside the file.
    yield here.joinpath(*parts)
    yield from (root / written, here / written, parent_of(here) / base / written)
    # The end of the path, so long as it still says which split it is.
    last = max((i for i, part in enumerate(parts) if split_in(part)), default=len(parts) - 1)
    for start in range(1, last + 1):
        yield here.joinpath(*parts[start:])
    yield parent_of(here).joinpath(*parts)


def locate(entry: str, here: Path, base: str = "") -> Path | None:
    places = (Path(os.path.normpath(place)) for place in _places(entry, base, here))
    found = next(filter(os.path.exists, places), None)
    return found and spelt_from(here, found)


def _names(path: Path, stated: object) -> dict[int, str]:
    if stated is None:
        return {}
    if isinstance(stated, str):
        if (file := locate(stated, path.parent)) and file.is_file():
            return read_name_list(file)
        if path.suffix.lower() == ".data":  # A list of names may still lie near the labels.
            return {}
    numbered = dict(enumerate(stated)) if isinstance(stated, list) else stated
    if isinstance(numbered, dict) and all(
        str(key).isdecimal() and isinstance(name, str) for key, name in numbered.items()
    ):
        return {int(key): clean_name(name) for key, name in numbered.items()}
    raise InputError(f"{path}: 'names' must be a list of class names, or map numbers to them")


def read_config(path: Path) -> Config:
    """Only paths and names are taken from the file. Its `download` key is never run."""
    if path.suffix.lower() == ".data":
        pairs = (line.partition("=") for _, line in read_lines(path))
        settings: object = {key.strip(): value.strip() for key, _, value in pairs}
    else:
        settings = read_yaml(path)
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected keys such as 'train', 'val' and 'names'")
    base = settings["path"] if isinstance(settings.get("path"), str) else ""
    splits: dict[str, list[Path]] = {}
    missing = []
    for key, value in settings.items():
        if not (split := split_named(str(key))) or not value:
            continue
        for entry in value if isinstance(value, list) else [value]:
            if not isinstance(entry, str):
                raise InputError(f"{path}: {key!r} must be a path or a list of paths")
            if place := locate(entry, path.parent, base):
                splits.setdefault(split, []).append(place)
            else:
                missing.append(f"{key}: {entry}")
    names = _names(path, stated := settings.get("names"))
    listed = locate(stated, path.parent) if isinstance(stated, str) else None
    return Config(path, names, splits, missing, "kpt_shape" in settings, listed)


def find_config(inventory: Inventory) -> Config | None:
    """The one that describes the dataset. Several that differ, and rank alike, are refused."""

    def rank(path: Path) -> tuple[bool, int, bool, bool]:
        parts = inventory.parts(path)
        is_unusual = path.stem.lower() not in _USUAL_STEMS
        return any(map(is_secondary, parts)), len(parts), is_unusual, path.suffix == ".data"

    paths = sorted(filter(is_config, inventory.candidates(CONFIG_SUFFIXES)), key=rank)
    if not paths:
        return None
    best, *others = (read_config(path) for path in paths if rank(path) == rank(paths[0]))
    for other in others:
        if (other.names, other.splits) != (best.names, best.splits):
            raise InputError(
                f"{best.path} and {other.path} describe different datasets; give the one you "
                "mean in place of the folder"
            )
    return best


def config_above(folder: Path) -> Config | None:
    """For a source such as `train/`, the description of the whole that it is a part of."""
    for parent in (parent_of(folder), parent_of(parent_of(folder))):
        for path in filter(is_config, (parent / f"{stem}.yaml" for stem in _USUAL_STEMS)):
            config, inside = read_config(path), folder.resolve()
            if any(place.resolve().is_relative_to(inside) for place in folders_of(config)):
                return replace(config, splits={}, missing=())
    return None


def listed_folders(listing: Path) -> list[Path]:
    """The folders of the images that a file lists, or of their labels if only those are there."""
    parents = {line.replace("\\", "/").rpartition("/")[0] for _, line in read_lines(listing)}
    here, found = listing.parent, []
    for parent in sorted(parents):
        labels = here / re.sub(r"^(\./)?images\b", "labels", parent)
        # Looking further would find some other dataset's images/train, and its labels with it.
        is_bare = os.path.isdir(labels) and not os.path.isdir(here / parent)  # noqa: PTH112
        found.append(labels if is_bare else locate(parent, here))
    return [folder for folder in found if folder and folder.is_dir()]


def folders_of(config: Config) -> list[Path]:
    """The folders of its images, and of their labels: the last `images` becomes `labels`."""
    folders = []
    for place in (place for places in config.splits.values() for place in places):
        for folder in [place] if place.is_dir() else listed_folders(place):
            mirror = Path(re.sub(r"(.*)\bimages\b", r"\1labels", str(folder), count=1))
            folders += [folder, mirror] if mirror != folder and mirror.is_dir() else [folder]
    return folders


def config_text(classes: Sequence[str], listing: str) -> str:
    """A `data.yaml` as CVAT imports it: any other key would be taken for a split."""
    settings = {"path": ".", "train": listing, "names": dict(enumerate(classes))}
    return _SAVED_BY_US + yaml.safe_dump(settings, allow_unicode=True, sort_keys=False)


def is_of_drafts(config: Path) -> bool:
    """Whether `config_text` wrote it."""
    return peek(config).startswith(_SAVED_BY_US.strip())
