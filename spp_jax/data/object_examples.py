"""A detection dataset as a classification one, for the pre-training of section 4.5."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from spp_jax.data.dataset import Dataset, Example, hold_out
from spp_jax.errors import InputError
from spp_jax.progress import log


def _fine_names(example: Example, classes: Sequence[str]) -> dict[int, str]:
    """The finest name of each object that is not difficult, by its index."""
    objects = example.annotated
    finer = objects.subcategories or ("",) * len(objects.labels)
    names = (name or classes[label] for name, label in zip(finer, objects.labels, strict=True))
    return {index: name for index, name in enumerate(names) if not objects.difficult[index]}


def _has_subcategories(examples: Sequence[Example]) -> bool:
    return any(any(example.annotated.subcategories) for example in examples)


def one_example_per_object(dataset: Dataset) -> Dataset:
    """Each object that is not difficult, labelled with its subcategory where it has one.

    The classes are those of the training objects, and validation has no others.
    """
    # Split by image first, so that no image has objects on both sides.
    training, validation = dataset.training_and_validation()
    if _has_subcategories(training) and not _has_subcategories(validation):  # As in ILSVRC DET.
        log.info("Only the training images have subcategories, so a tenth of them validates")
        training, validation = hold_out(training)
    classes = sorted({name for e in training for name in _fine_names(e, dataset.classes).values()})
    if not classes:
        raise InputError(f"{dataset.name} has no training object that is not difficult")
    labels = {name: index for index, name in enumerate(classes)}

    def expand(examples: Sequence[Example]) -> list[Example]:
        return [
            replace(example, label=labels[name], objects=example.annotated.select([index]))
            for example in examples
            for index, name in _fine_names(example, dataset.classes).items()
            if name in labels
        ]

    splits = {"train": expand(training), "val": expand(validation)}
    everything = splits["train"] + splits["val"]
    return Dataset(dataset.name, "classification", tuple(classes), everything, splits)
