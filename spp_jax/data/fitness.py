"""Refusing examples that nothing can be learnt from, before any feature is computed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.data.assembly.boxes import NORMALISED_REACH, SMALLEST_SIDE
from spp_jax.data.dataset import Example, Objects
from spp_jax.data.images.decoding import UnreadableImageError, open_image
from spp_jax.errors import InputError
from spp_jax.progress import listed


def _failure(example: Example) -> UnreadableImageError | None:
    try:
        open_image(example.image, warn=lambda _: None)
    except UnreadableImageError as error:
        return error
    return None


def has_label_sets(examples: Sequence[Example]) -> bool:
    """Whether an image may have any number of classes, as it may with boxes."""
    return any(e.labels is not None or (e.objects is not None and e.label < 0) for e in examples)


def require_known_labels(examples: Sequence[Example], classes: Sequence[str]) -> None:
    has_sets = has_label_sets(examples)
    for example in examples:
        for label in example.shown if has_sets else [example.label]:
            if not isinstance(label, int | np.integer):
                raise InputError(
                    f"{example.name} has the label {label!r}, which is not an index of the "
                    "classes. Give label=0 for one class, or labels=(0, 2) for several"
                )
            if not 0 <= label < len(classes):
                raise InputError(
                    f"{example.name} has the label {label}, which is not one of the "
                    f"{len(classes)} classes"
                )


def require_classes_to_learn(examples: Sequence[Example], classes: Sequence[str]) -> None:
    """Refuse unless two readable images differ in their classes. It decodes the least it can."""
    require_known_labels(examples, classes)
    readable: set[frozenset[int]] = set()
    failure = None
    for example in examples:
        if (shown := frozenset(example.shown)) in readable:
            continue
        if error := _failure(example):
            failure = failure or error
            continue
        readable.add(shown)
        if len(readable) == 2:
            return
    names = listed([classes[label] for each in readable for label in sorted(each)])
    cause = f" ({failure})" if failure else ""
    if has_label_sets(examples) and readable:
        raise InputError(
            f"a classifier needs images with a class and images without it, and every readable "
            f"one has {names or 'no class'}{cause}"
        )
    found = f"only {names} has any" if readable else "there are none"
    raise InputError(f"a classifier needs readable images of two classes, and {found}{cause}")


def _has_box_to_learn(objects: Objects) -> bool:
    sides = (objects.boxes[:, 2:] - objects.boxes[:, :2]).min(axis=1)
    return bool(((sides >= SMALLEST_SIDE) & ~objects.difficult).any())


def require_boxes_to_learn(examples: Sequence[Example]) -> None:
    """Refuse unless a readable image has a box that is neither difficult nor a few pixels wide."""
    failure = None
    for example in examples:
        if _has_box_to_learn(example.annotated):
            if (error := _failure(example)) is None:
                return
            failure = failure or error
    boxed = [example for example in examples if len(example.annotated.boxes)]
    if failure:
        cause = f"no image with a box can be read ({failure}); --images names their folder"
    elif not boxed:
        cause = f"none of the {len(examples)} training images has a box; see spp inspect"
    elif all(example.annotated.difficult.all() for example in boxed):
        cause = "every box is marked as difficult or as a crowd"
    elif all(example.annotated.boxes.max() <= NORMALISED_REACH for example in boxed):
        cause = (
            f"every box is smaller than a pixel, as in {boxed[0].name}. They look normalised: "
            "multiply them by the image's width and height"
        )
    else:
        cause = f"every box has a side under {SMALLEST_SIDE} pixels, as in {boxed[0].name}"
    raise InputError(f"a detector cannot be fitted: {cause}")
