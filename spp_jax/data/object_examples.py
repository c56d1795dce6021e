"""A detection dataset as a classification one, for the pre-training of section 4.5."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from spp_jax.data.dataset import Dataset, Example, Objects


def _fine_names(example: Example, classes: Sequence[str]) -> list[str]:
    objects = example.annotated
    finer = objects.subcategories or ("",) * len(objects.labels)
    return [name or classes[label] for name, label in zip(finer, objects.labels, strict=True)]


def one_example_per_object(dataset: Dataset) -> Dataset:
    """Each object that is not difficult, labelled with its subcategory where it has one."""
    classes = sorted({name for e in dataset.examples for name in _fine_names(e, dataset.classes)})
    labels = {name: index for index, name in enumerate(classes)}

    def expand(examples: Sequence[Example]) -> list[Example]:
        return [
            replace(
                example,
                label=labels[name],
                objects=Objects(found.boxes[[i]], found.labels[[i]], found.difficult[[i]]),
            )
            for example in examples
            for found in [example.annotated]
            for i, name in enumerate(_fine_names(example, dataset.classes))
            if not found.difficult[i]
        ]

    # Split by image first, so that no image has objects on both sides.
    training, validation = map(expand, dataset.training_and_validation())
    splits = {"train": training, "val": validation}
    return Dataset(dataset.name, "classification", tuple(classes), training + validation, splits)
