"""Fitting on several datasets, which may differ in format and in how they number their classes."""

from __future__ import annotations

from collections.abc import Sequence

from spp_jax.data.dataset import Dataset, Example, relabelled
from spp_jax.data.fitted import content_keys
from spp_jax.progress import listed, log


def added_examples(
    dataset: Dataset, others: Sequence[Dataset]
) -> tuple[list[Example], tuple[str, ...]]:
    """The training images of `others`, and the classes: `dataset`'s, then any new ones.

    An image that an earlier dataset has, in any split, is left out. So the first labels stand, and
    no image that is scored gets into training.
    """
    if not others:
        return [], dataset.classes
    added: list[Example] = []
    known, classes = set(content_keys(dataset.examples)) - {b""}, dataset.classes
    for other in others:
        examples = other.for_fitting()
        keys = content_keys(examples)
        fresh = [each for each, key in zip(examples, keys, strict=True) if key not in known]
        known |= set(keys) - {b""}
        shown = {other.classes[label] for each in fresh for label in each.annotated.labels}
        if new := [name for name in other.classes if name in shown and name not in classes]:
            log.warning(
                "%s brings the classes %s. Wherever one is unlabelled, it is taught as background",
                *(other.name, listed(new)),
            )
        classes += tuple(new)
        added += [relabelled(each, other.classes, classes) for each in fresh]
        repeats = len(examples) - len(fresh)
        without = f", without {repeats} that are already there" if repeats else ""
        log.info("Adding %d images of %s%s", len(fresh), other.name, without)
    return added, classes
