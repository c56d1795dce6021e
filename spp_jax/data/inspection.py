"""What a dataset holds, and what is wrong with it."""

from __future__ import annotations

from collections import Counter
from typing import Any

from spp_jax.data.dataset import Dataset, Example
from spp_jax.data.images.decoding import UnreadableImageError, open_image
from spp_jax.data.parallel import parallel_map
from spp_jax.progress import track


def _decoding_problem(example: Example) -> tuple[Example, str | None]:
    notes: list[str] = []
    try:
        open_image(example.image, warn=notes.append)
    except UnreadableImageError as error:
        return example, str(error)
    return example, notes[0] if notes else None


def inspect_dataset(dataset: Dataset, split: str | None = None) -> dict[str, Any]:
    """Decodes every image. Classes count boxes in a detection dataset, and images otherwise."""
    examples, problems = dataset.split(split or "all"), list(dataset.problems)
    counts: Counter[int] = Counter()
    boxes = 0
    checked = parallel_map(_decoding_problem, examples)
    for example, problem in track(checked, "decoding", len(examples)):
        labels = [] if example.objects is None else example.objects.labels.tolist()
        counts.update(labels if dataset.task == "detection" else [example.label])
        boxes += len(labels)
        if problem and not any(known.endswith(problem) for known in dataset.problems):
            problems.append(problem)
    return {
        "images": len(examples),
        "classes": {name: counts[index] for index, name in enumerate(dataset.classes)},
        "boxes": boxes,
        "problems": problems,
        "task": dataset.task,
        "splits": {name: len(members) for name, members in dataset.splits.items()},
    }
