"""What a dataset holds, and what is wrong with it."""

from __future__ import annotations

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from spp_jax.data.assembly.choosing import PIXELS_APART
from spp_jax.data.assembly.splits import KEPT_APART
from spp_jax.data.dataset import Dataset, Example, Task
from spp_jax.data.images.decoding import UNREADABLE, UnreadableImageError, image_name, open_image
from spp_jax.data.images.likeness import alike, thumbnail
from spp_jax.data.problems import Problems, reason
from spp_jax.parallel import parallel_map
from spp_jax.progress import track


class ProblemGroup(TypedDict):
    cause: str
    count: int
    places: list[str]


class Report(TypedDict):
    images: int
    classes: dict[str, int]
    boxes: int
    problems: list[str]
    task: Task
    splits: dict[str, int]
    format: str
    # In a multi-label dataset, how many images have each number of classes.
    labels_per_image: NotRequired[dict[str, int]]
    problem_groups: list[ProblemGroup]


class _Checked(NamedTuple):
    example: Example
    # Of the pixels, so that a copy with other metadata is still a copy. None if unreadable.
    digest: bytes | None
    notes: list[str]
    thumbnail: bytes = b""


def _check(example: Example) -> _Checked:
    notes: list[str] = []
    try:
        image = open_image(example.image, warn=notes.append)
    except UnreadableImageError as error:
        return _Checked(example, None, [str(error)])
    digest = hashlib.sha256(image.tobytes())
    digest.update(str(image.size).encode())
    return _Checked(example, digest.digest()[:16], notes, thumbnail(image))


def _agree(one: Example, other: Example) -> bool:
    """Whether two examples have the same class, or each box of either has its like in the other."""
    if one.objects is None or other.objects is None:
        return one.shown == other.shown
    gaps = np.abs(one.objects.boxes[:, None] - other.objects.boxes[None]).max(axis=2)
    is_like = (gaps <= PIXELS_APART) & (one.objects.labels[:, None] == other.objects.labels[None])
    return bool(is_like.any(axis=0).all() and is_like.any(axis=1).all())


def _report_copies(
    dataset: Dataset, copies: Sequence[Sequence[Example]], problems: Problems
) -> None:
    """Each of `copies` gives the examples of one picture."""
    wanted, splits_of = {each.name for group in copies for each in group}, defaultdict(set)
    for split, examples in dataset.splits.items() if copies else ():
        for name in wanted.intersection(example.name for example in examples):
            splits_of[name].add(split)
    for first, *others in copies:
        splits = {split for each in (first, *others) for split in splits_of[each.name]}
        leak = next((pair for pair in KEPT_APART if splits.issuperset(pair)), None)
        for other in others:
            place = image_name(other.image), f"a copy of {image_name(first.image)}"
            if leak:
                problems.doubt(f"the same picture is in both {' and '.join(leak)}", *place)
            if not _agree(first, other):
                problems.doubt("the same picture is in two files, whose labels disagree", *place)
            elif not leak:
                problems.note("the same picture is in two files", *place)


def _report_likenesses(
    dataset: Dataset, thumbnails: Mapping[str, bytes], problems: Problems
) -> None:
    """`thumbnails` has one file for each picture, so exact copies are not reported again."""

    def of(split: str) -> dict[str, bytes]:
        files = (image_name(example.image) for example in dataset.splits[split])
        return {file: thumbnails[file] for file in files if file in thumbnails}

    seen = set()  # trainval repeats train and val.
    for one, other in (pair for pair in KEPT_APART if set(pair) <= set(dataset.splits)):
        for file, twin in alike(of(one), of(other)):
            if file != twin and (file, twin) not in seen:
                seen.add((file, twin))
                cause = f"nearly the same picture is in both {one} and {other}"
                problems.doubt(cause, twin, f"looks like {file}")


def inspect_dataset(dataset: Dataset, split: str | None = None) -> Report:
    """Decodes every image. Classes count boxes in a detection dataset, and images otherwise."""
    examples, problems = dataset.split(split or "all"), Problems(dataset.problem_groups)
    reported = {
        p for each in dataset.problem_groups if each.cause == UNREADABLE for p in each.places
    }
    counts: Counter[int] = Counter()
    boxes = 0
    first_of: dict[bytes, Example] = {}
    copies: dict[bytes, list[Example]] = {}
    thumbnails: dict[str, bytes] = {}
    checked = track(parallel_map(_check, examples), "decoding", len(examples))
    for example, digest, notes, small in checked:
        labels = [] if example.objects is None else example.objects.labels.tolist()
        counts.update(labels if dataset.task == "detection" else example.shown)
        boxes += len(labels)
        file = image_name(example.image)
        if digest is None:
            cause = reason(notes[0], file)
            is_missing = example.objects is not None and cause.startswith("no such file")
            if f"{file} ({cause})" not in reported and not (is_missing and dataset.problem_groups):
                problems.add(UNREADABLE, file, cause)
            continue
        for note in notes:
            problems.note(reason(note, file), file)
        if digest in first_of:
            copies.setdefault(digest, [first_of[digest]]).append(example)
        else:
            first_of[digest] = example
            thumbnails[file] = small
    _report_copies(dataset, list(copies.values()), problems)
    _report_likenesses(dataset, thumbnails, problems)
    found = problems.grouped()
    # A dataset that was put together by hand has only the text of its problems.
    ungrouped = () if dataset.problem_groups else dataset.problems
    report: Report = {
        "images": len(examples),
        "classes": {name: counts[index] for index, name in enumerate(dataset.classes)},
        "boxes": boxes,
        "problems": [*ungrouped, *map(str, found)],
        "task": dataset.task,
        "splits": {name: len(members) for name, members in dataset.splits.items()},
        "format": dataset.format,
        "problem_groups": [
            {"cause": each.cause, "count": len(each.places) or 1, "places": list(each.places)}
            for each in found
        ],
    }
    if dataset.task == "multi-label":
        sizes = Counter(len(example.shown) for example in examples)
        report["labels_per_image"] = {str(size): sizes[size] for size in sorted(sizes)}
    return report
