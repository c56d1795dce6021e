"""What every reader returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from spp_jax.data.images.decoding import ImageSource
from spp_jax.data.naming import split_named
from spp_jax.data.problems import Problem
from spp_jax.errors import InputError
from spp_jax.progress import warn_once

if TYPE_CHECKING:
    from spp_jax.shapes import Bool, Float, Host, Int

Task = Literal["classification", "detection", "multi-label"]

HELD_OUT_FRACTION = 0.1


@dataclass(frozen=True, eq=False)
class Objects:
    """An image's annotated boxes, in its upright frame."""

    boxes: Float[Host, "N 4"]
    labels: Int[Host, "N"]
    difficult: Bool[Host, "N"]
    # ILSVRC's finer labels, or empty strings.
    subcategories: tuple[str, ...] = ()
    # Regions of many objects, which are difficult too. None if the format has no such thing.
    crowd: Bool[Host, "N"] | None = None

    @property
    def labels_to_find(self) -> Int[Host, "M"]:
        """Of the objects that are not difficult."""
        return self.labels[~self.difficult]

    def select(self, indices: Sequence[int]) -> Objects:
        rows = np.array(indices, int)
        return Objects(
            self.boxes[rows],
            self.labels[rows],
            self.difficult[rows],
            tuple(self.subcategories[row] for row in indices) if self.subcategories else (),
            None if self.crowd is None else self.crowd[rows],
        )


@dataclass(frozen=True, eq=False)
class Example:
    """An image with its one `label`, its `objects` or its several `labels`."""

    name: str
    image: ImageSource
    label: int = -1
    objects: Objects | None = None
    coco_id: int | str | None = None
    # The class that each id stands for in this image's annotation file, and so in its results.
    category_names: Mapping[int | str, str] | None = field(default=None, repr=False)
    # Other ids and names under which the dataset lists the same file.
    aliases: tuple[int | str, ...] = field(default=(), repr=False)
    # In a multi-label dataset, every class that the image shows, which may be none.
    labels: tuple[int, ...] | None = None

    @property
    def shown(self) -> tuple[int, ...]:
        """The classes of the image, however it is annotated. Difficult objects do not count."""
        if self.labels is not None:
            return tuple(self.labels)
        if self.label >= 0:
            return (self.label,)
        found = [] if self.objects is None else self.objects.labels_to_find.tolist()
        return tuple(sorted(set(found)))

    @property
    def annotated(self) -> Objects:
        if self.objects is None:
            raise InputError(f"{self.name} has no boxes: this needs a detection dataset")
        return self.objects


def class_indices(names: Sequence[str], classes: Sequence[str]) -> Int[Host, "K"]:
    """Where each name is among `classes`, or -1."""
    return np.array([classes.index(name) if name in classes else -1 for name in names], np.int32)


def presence_signs(examples: Sequence[Example], classes: int) -> Int[Host, "N K"]:
    """The devkit's image labels: 1 if a class is present, 0 if only as difficult, else -1."""
    signs = np.full((len(examples), classes), -1, np.int8)
    for row, example in zip(signs, examples, strict=True):
        if example.objects is not None and example.label < 0:
            row[example.objects.labels] = 0
        row[list(example.shown)] = 1
    return signs


def relabelled(example: Example, own: Sequence[str], classes: Sequence[str]) -> Example:
    """With labels that index `classes` and not `own`. Objects of other classes are dropped."""
    found = example.annotated
    objects = replace(found, labels=class_indices(own, classes)[found.labels])
    return replace(example, objects=objects.select(np.flatnonzero(objects.labels >= 0).tolist()))


@dataclass(frozen=True)
class LazyExamples(Sequence[Example]):
    """Examples that are made when asked for, so that a million of them take little memory."""

    length: int
    make: Callable[[int], Example]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self.length)[index]
        return subset(self, chosen) if isinstance(index, slice) else self.make(chosen)

    def __iter__(self) -> Iterator[Example]:
        return map(self.make, range(self.length))


def subset(examples: Sequence[Example], indices: Sequence[int] | Int[Host, "N"]) -> LazyExamples:
    return LazyExamples(len(indices), lambda i: examples[int(indices[i])])


def chain(parts: Sequence[Sequence[Example]]) -> LazyExamples:
    starts = np.cumsum([0, *map(len, parts)])

    def make(index: int) -> Example:
        part = int(np.searchsorted(starts, index, side="right")) - 1
        return parts[part][index - int(starts[part])]

    return LazyExamples(int(starts[-1]), make)


def hold_out(
    examples: Sequence[Example], fraction: float = HELD_OUT_FRACTION
) -> tuple[Sequence[Example], Sequence[Example]]:
    """A stratified `(training, validation)` split. A class of one image stays in training.

    The seed is fixed, so that every run and `--split val` hold out the same images.
    """
    labels = np.array([example.label for example in examples])
    random, is_held = np.random.default_rng(0), np.zeros(len(labels), bool)
    for label in np.unique(labels):
        members = random.permutation(np.flatnonzero(labels == label))
        is_held[members[: min(max(1, round(fraction * len(members))), len(members) - 1)]] = True
    return subset(examples, np.flatnonzero(~is_held)), subset(examples, np.flatnonzero(is_held))


def _is_labelled(example: Example) -> bool:
    return bool(example.shown) or (example.objects is not None and len(example.objects.labels) > 0)


@dataclass(frozen=True)
class Dataset:
    """Examples, with their classes and splits. `open_dataset` makes one from files."""

    name: str
    task: Task
    classes: tuple[str, ...]
    examples: Sequence[Example]
    splits: Mapping[str, Sequence[Example]] = field(default_factory=dict)
    # What was repaired, left out or found suspect while reading: a line for each cause, the
    # gravest first.
    problems: tuple[str, ...] = ()
    coco_category_ids: tuple[int | str, ...] = ()
    format: str = ""
    # The same problems, with every place where each was met.
    problem_groups: tuple[Problem, ...] = field(default=(), repr=False)

    @cached_property
    def _scorable_splits(self) -> list[str]:
        """Of test and val, those with labels. A benchmark often withholds its test labels."""
        return [
            name for name in ("test", "val") if any(map(_is_labelled, self.splits.get(name, ())))
        ]

    def as_multi_label(self) -> Dataset:
        """With the `labels` of each image: the classes of its boxes, or its one class."""

        def converted(examples: Sequence[Example]) -> Sequence[Example]:
            return [replace(each, label=-1, labels=each.shown) for each in examples]

        if self.task == "multi-label":
            return self
        splits = {name: converted(members) for name, members in self.splits.items()}
        return replace(self, task="multi-label", examples=converted(self.examples), splits=splits)

    def split(self, name: str) -> Sequence[Example]:
        """A named split. "all" is everything; a missing "val" is held out of the training data."""
        key = name if name in self.splits else split_named(name) or name
        if key in self.splits:
            examples = self.splits[key]
        elif key == "all":
            examples = self.examples
        elif key == "trainval" and {"train", "val"} <= set(self.splits):
            examples = chain([self.splits["train"], self.splits["val"]])
        elif key in ("train", "val") and (not self.splits or "train" in self.splits):
            examples = self.training_and_validation()[key == "val"]
        else:
            known = ", ".join([*self.splits, "all"])
            raise InputError(f"{self.name} has no split {name!r}; --split can be {known}")
        if not len(examples):
            raise InputError(f"the split {name!r} of {self.name} has no images")
        return examples

    def for_fitting(self, split: str | None = None) -> Sequence[Example]:
        """`split`, or by default the training images."""
        if split is None and self.splits:
            # `trainval` only if that leaves something else to evaluate on.
            has_test = "test" in self._scorable_splits
            preferred = ("trainval", "train") if has_test else ("train", "trainval")
            split = next((name for name in preferred if name in self.splits), None)
            if split is None and len(self.splits) > 1:
                known = ", ".join(self.splits)
                raise InputError(f"{self.name} has no training split; choose --split from {known}")
            if split is None:
                (split,) = self.splits
                warn_once(f"{self.name} has only the split {split!r}; fitting on that")
        return self.split(split or "all")

    def for_evaluation(self, split: str | None = None) -> Sequence[Example]:
        """`split`, or by default the first of test and val that has labels, or else everything."""
        if split is None and self._scorable_splits:
            split = self._scorable_splits[0]
            if split == "val" and "test" in self.splits:
                warn_once(f"the test split of {self.name} has no labels, so val is scored")
        if split is None:
            labelled = " with labels" if {"test", "val"} & set(self.splits) else ""
            warn_once(
                f"{self.name} has no test or validation split{labelled}, so all of it is scored, "
                "which flatters whatever was fitted on these images. Fitting with --hold-out keeps "
                "some back, and --split val is what spp train holds out"
            )
        return self.split(split or "all")

    def training_and_validation(self) -> tuple[Sequence[Example], Sequence[Example]]:
        """Never the test split: validation steers training."""
        if "train" in self.splits and "val" in self._scorable_splits:
            return self.splits["train"], self.splits["val"]
        return hold_out(self.for_fitting())
