"""Fewer images of each class, for a short run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.data.dataset import Example, subset


def split_per_class(
    examples: Sequence[Example], most: int | None
) -> tuple[Sequence[Example], Sequence[Example]]:
    """At most `most` of each class, and the others. The draw is the same for every seed.

    >>> examples = [Example(str(index), "", label=index % 2) for index in range(7)]
    >>> [len(part) for part in split_per_class(examples, 2)]
    [4, 3]
    """
    if most is None:
        return examples, ()
    labels = np.array([example.label for example in examples])
    random, is_taken = np.random.default_rng(0), np.zeros(len(labels), bool)
    for label in np.unique(labels):
        is_taken[random.permutation(np.flatnonzero(labels == label))[:most]] = True
    return subset(examples, np.flatnonzero(is_taken)), subset(examples, np.flatnonzero(~is_taken))
