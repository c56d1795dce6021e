"""What a format hands to the shared assembly: what its files say, and nothing deduced."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias, TypeVar

from spp_jax.data.images.decoding import Deferred
from spp_jax.data.images.resizing import Size
from spp_jax.data.naming import split_in
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError
from spp_jax.progress import track

Box: TypeAlias = tuple[float, float, float, float]
Parsed = TypeVar("Parsed")


@dataclass(frozen=True)
class Claim:
    """A format's answer to "is this yours?": its files, if any, and why or why not."""

    files: Sequence[Path]
    reason: str

    @classmethod
    def of(cls, files: Sequence[Path], description: str) -> Claim:
        return cls(files, f"{description}, such as {files[0]}" if files else f"no {description}")


@dataclass(frozen=True, slots=True)
class Shape:
    """An object's class, and its zero-based `x0 y0 x1 y1`, not yet checked."""

    name: str
    box: Box
    difficult: bool = False
    crowd: bool = False
    subcategory: str = ""


@dataclass(frozen=True, slots=True)
class Record:
    """What the file `origin` says of one image."""

    origin: Path
    # The image's name or path as the file states it, if it does.
    image: str = ""
    shapes: tuple[Shape, ...] = ()
    # The class of the whole image, in a classification dataset. Empty if a row gives none.
    label: str | None = None
    size: Size | None = None
    # Whether the boxes are in fractions of the image's sides.
    is_relative: bool = False
    split: str | None = None
    coco_id: int | str | None = None
    category_names: Mapping[int | str, str] | None = None
    # The image itself, where the file holds a copy.
    embedded: Deferred | None = None
    # What the image was called before an upload renamed it.
    former_name: str = ""
    # Whether this may be a row of totals or a remark, which it is if there is no such image.
    may_be_remark: bool = False
    # Splits that the file does not rule out, and that its folders give in place of `split`.
    other_splits: tuple[str, ...] = ()
    # Of a table: the row, and if `label` is the text of a cell, that column's heading.
    place: str = ""
    heading: str | None = None
    # All of the image's classes, once the assembly has found that images have several.
    labels: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Reading:
    """All that a format found."""

    records: Sequence[Record]
    # Whether each image has an annotation file of its own, named after it.
    file_per_image: bool = False
    # Classes that are declared, and so exist even with no object.
    classes: Sequence[str] = ()
    # Other files that were used, such as lists of class names.
    consulted: Sequence[Path] = ()
    # For each declared split, folders of images or files that list them.
    splits: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    # Whether a file that is named after no usual split is a split of its own name.
    files_are_splits: bool = False
    # Whether an image with no annotation file shows no object.
    has_background: bool = False
    # Files that could not be read, whose images must not pass for background.
    damaged: Sequence[Path] = ()
    has_crowds: bool = False
    # Whether the files say that an image may have several classes, though none need have.
    has_label_sets: bool = False


@dataclass(frozen=True, slots=True)
class Labelled:
    """An image with a model's detections, for a format to write."""

    path: Path
    # Its path under the folder of all the images, with forward slashes.
    name: str
    # Upright, as the boxes are.
    size: Size
    boxes: Sequence[Box]
    labels: Sequence[int]
    probabilities: Sequence[float]


def read_each(
    paths: Sequence[Path], parse: Callable[[Path], Parsed], problems: Problems
) -> dict[Path, Parsed]:
    """Parse the files that can be parsed, and report the others. None at all is an error."""
    parsed, errors = {}, []
    for path in track(paths, "reading annotations", len(paths), "files"):
        try:
            parsed[path] = parse(path)
        except InputError as error:
            problems.add_unreadable(path, error)
            errors.append(error)
    if errors and not parsed:
        raise errors[0]
    return parsed


def read_split_files(
    paths: Sequence[Path], parse: Callable[[Path], Parsed], problems: Problems
) -> list[Parsed]:
    """As `read_each`, for files about many images. Losing train's or val's is an error too.

    A test split's file often has no annotations, and the dataset is whole without it.
    """
    splits = {path: split_in(path.stem) or split_in(path.parent.name) for path in paths}
    needed = {path: parse(path) for path in paths if splits[path] not in (None, "test")}
    parsed = read_each(
        paths, lambda path: needed[path] if path in needed else parse(path), problems
    )
    return list(parsed.values())


def stated_size(height: object, width: object) -> Size | None:
    """None where the annotation gives no size, zero or nonsense."""
    try:
        size = round(number(height)), round(number(width))
    except (ValueError, OverflowError):
        return None
    return size if min(size) > 0 else None


def number(value: object) -> float:
    """A number, or text with a decimal point or a decimal comma. Else a `ValueError`."""
    if isinstance(value, float):
        return value
    return float(str(value).replace(",", ".").replace("\u2212", "-"))


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("1", "1.0", "true", "yes")
