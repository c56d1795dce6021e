"""Choosing among the formats that a folder can be read in, or refusing to."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spp_jax.data.assembly.duplicates import CLEAR_MAJORITY
from spp_jax.data.dataset import Dataset, Example, Task
from spp_jax.data.formats.names import Format
from spp_jax.data.formats.records import Claim
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

# Converters differ over where pixels are counted from, and round.
PIXELS_APART = 2.0
# The share of images on which two readings must agree to be one dataset.
_AGREEMENT = 0.9


@dataclass(frozen=True)
class Candidate:
    """One way to read a source."""

    format: Format
    claim: Claim
    dataset: Dataset
    consulted: Sequence[Path]
    problems: Problems

    def by_image(self) -> dict[object, Example]:
        """The examples whose image is there."""
        examples = self.dataset.examples
        return {e.image: e for e in examples if not isinstance(e.image, Path) or e.image.exists()}

    def names_in(self, example: Example) -> list[str]:
        labels = example.shown if example.objects is None else example.objects.labels.tolist()
        return [self.dataset.classes[label] for label in labels]


def _refusal(one: Candidate, other: Candidate) -> InputError:
    readings = (
        f"as {each.format} ({each.claim.reason}; {len(each.dataset.examples)} images)"
        for each in (one, other)
    )
    return InputError(
        f"{one.dataset.name} can be read {' or '.join(readings)}, and they differ. Choose with "
        f"--format {one.format} or --format {other.format}"
    )


def _say_the_same(one: Candidate, first: Example, other: Candidate, second: Example) -> bool:
    """Whether each box has its like in the other. Converters often drop the difficult ones."""
    names, other_names = one.names_in(first), other.names_in(second)
    if first.objects is None or second.objects is None:
        return names == other_names
    is_like = np.abs(first.objects.boxes[:, None] - second.objects.boxes[None]).max(axis=2)
    is_like = is_like <= PIXELS_APART
    if not (_is_unnamed(one) or _is_unnamed(other)):
        is_like &= np.array(names, str)[:, None] == np.array(other_names, str)[None]
    return bool(
        (is_like.any(axis=1) | first.objects.difficult).all()
        and (is_like.any(axis=0) | second.objects.difficult).all()
    )


def _is_unnamed(candidate: Candidate) -> bool:
    return all(name.isdecimal() for name in candidate.dataset.classes)


def _annotated(examples: Mapping[object, Example]) -> int:
    return sum(e.objects is None or len(e.objects.labels) > 0 for e in examples.values())


def _among_annotations(candidates: Sequence[Candidate]) -> Candidate:
    """The fullest reading, if the others repeat it or are far smaller."""
    if len(candidates) == 1:
        return candidates[0]
    images = {each.format: each.by_image() for each in candidates}
    counts = {name: _annotated(examples) for name, examples in images.items()}
    # Of readings that are about as full, the one with names, then splits, then the first.
    full = [each for each in candidates if counts[each.format] >= _AGREEMENT * max(counts.values())]
    best = min(full, key=lambda each: (_is_unnamed(each), not each.dataset.splits))
    own = images[best.format]
    for other in (each for each in candidates if each is not best):
        theirs = images[other.format]
        # Background was never annotated, so it contradicts nothing.
        shared = [key for key in theirs if key in own and other.names_in(theirs[key])]
        differing = [key for key in shared if not _say_the_same(best, own[key], other, theirs[key])]
        agreeing = len(shared) - len(differing)
        is_repeat = agreeing >= _AGREEMENT * counts[other.format]
        if not is_repeat and counts[best.format] < CLEAR_MAJORITY * counts[other.format]:
            raise _refusal(best, other)
        for key in differing:
            best.problems.doubt(
                f"is annotated differently in the {other.format} files", own[key].name
            )
    return best


def _follows_folders(annotated: Candidate, folders: Candidate) -> bool:
    """Whether the annotations mostly repeat what the folders say, perhaps under other names."""
    folder_of = {example.image: example.label for example in folders.dataset.examples}
    tallies: dict[int, Counter[str]] = defaultdict(Counter)
    for example in annotated.dataset.examples:
        if isinstance(example.image, Path) and example.image in folder_of:
            tallies[folder_of[example.image]].update(annotated.names_in(example))
    commonest = [tally.most_common(1)[0] for tally in tallies.values() if tally]
    total = sum(tally.total() for tally in tallies.values())
    is_one_to_one = len({name for name, _ in commonest}) == len(commonest)
    return is_one_to_one and sum(count for _, count in commonest) >= _AGREEMENT * total


def choose(candidates: Sequence[Candidate], task: Task | None) -> Candidate:
    """The reading that the evidence clearly favours. `candidates` come in order of preference."""
    folders = next((each for each in candidates if each.format == "folders"), None)
    annotated = [each for each in candidates if each is not folders]
    wants_boxes = task in (None, "detection")
    suited = [each for each in annotated if (each.dataset.task == "detection") == wants_boxes]
    annotated = suited or annotated
    if not annotated:
        return candidates[0]
    best = _among_annotations(annotated)
    if folders is None or len(folders.dataset.classes) < 2 or task == "detection":
        return best
    covered = len(best.by_image())
    if best.dataset.task == "detection" and task is None and covered:
        return best
    is_slight = CLEAR_MAJORITY * covered <= len(folders.dataset.examples)
    # Folders cannot give an image a second class.
    if task == "multi-label" and not is_slight:
        return best
    if is_slight or _follows_folders(best, folders):
        return best if best.dataset.task == "multi-label" and not is_slight else folders
    if best.dataset.task == "detection":
        return best
    raise _refusal(best, folders)
