"""What every reader returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from spp_jax.data.images.decoding import ImageSource
from spp_jax.errors import InputError
from spp_jax.progress import warn_once
from spp_jax.shapes import Bool, Float, Host, Int

Task = Literal["classification", "detection"]

_SPLIT_SPELLINGS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
    "trainval": ("trainval",),
}
HELD_OUT_FRACTION = 0.1


def split_named(name: str) -> str | None:
    """The standard name for a spelling such as `Validation`, or None."""
    return next((key for key, names in _SPLIT_SPELLINGS.items() if name.lower() in names), None)


@dataclass(frozen=True, eq=False)
class Objects:
    """An image's annotated boxes, in its upright frame."""

    boxes: Float[Host, "N 4"]
    labels: Int[Host, "N"]
    difficult: Bool[Host, "N"]
    # ILSVRC's finer labels, or empty strings.
    subcategories: tuple[str, ...] = ()
    # COCO's crowd regions, which are difficult too. None if the format has no such thing.
    crowd: Bool[Host, "N"] | None = None


@dataclass(frozen=True, eq=False)
class Example:
    """`label` is -1 in a detection dataset, and `objects` None in a classification one."""

    name: str
    image: ImageSource
    label: int = -1
    objects: Objects | None = None
    coco_id: int | str | None = None

    @property
    def annotated(self) -> Objects:
        if self.objects is None:
            raise InputError(f"{self.name} has no boxes: this needs a detection dataset")
        return self.objects


def relabelled(example: Example, own: Sequence[str], classes: Sequence[str]) -> Example:
    """With labels that index `classes` and not `own`. Objects of other classes are dropped."""
    found = example.annotated
    labels = np.array([classes.index(name) if name in classes else -1 for name in own])[
        found.labels
    ]
    kept = labels >= 0
    return replace(example, objects=Objects(found.boxes[kept], labels[kept], found.difficult[kept]))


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


def subset(examples: Sequence[Example], indices: Any) -> LazyExamples:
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


@dataclass(frozen=True)
class Dataset:
    name: str
    task: Task
    classes: tuple[str, ...]
    examples: Sequence[Example]
    splits: Mapping[str, Sequence[Example]] = field(default_factory=dict)
    # What was repaired or dropped while reading.
    problems: tuple[str, ...] = ()
    coco_category_ids: tuple[int | str, ...] = ()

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
        if split is None and self.splits:
            # `trainval` only if that leaves something else to evaluate on.
            preferred = ("trainval", "train") if "test" in self.splits else ("train", "trainval")
            split = next((name for name in preferred if name in self.splits), None)
            if split is None and len(self.splits) > 1:
                known = ", ".join(self.splits)
                raise InputError(f"{self.name} has no training split; choose --split from {known}")
            if split is None:
                (split,) = self.splits
                warn_once(f"{self.name} has only the split {split!r}; fitting on that")
        return self.split(split or "all")

    def for_evaluation(self, split: str | None = None) -> Sequence[Example]:
        split = split or next((name for name in ("test", "val") if name in self.splits), None)
        if split is None:
            warn_once(
                f"{self.name} has no test or validation split, so all of it is scored, with any "
                "images that the model was fitted on. --split val is what spp train holds out"
            )
        return self.split(split or "all")

    def training_and_validation(self) -> tuple[Sequence[Example], Sequence[Example]]:
        """Never the test split: validation steers training."""
        if {"train", "val"} <= set(self.splits):
            return self.splits["train"], self.splits["val"]
        return hold_out(self.for_fitting())
