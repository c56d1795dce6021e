"""Which images a model has seen, by their content, so that its scores can be honest."""

from __future__ import annotations

import base64
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from spp_jax.data.dataset import Dataset, Example, subset
from spp_jax.data.images.decoding import attempt, image_digest
from spp_jax.errors import InputError
from spp_jax.parallel import parallel_map
from spp_jax.progress import one_line

# Of an image's SHA-256. Two sets of a million images match by chance once in ten million times.
_KEY_BYTES = 8


def content_keys(examples: Iterable[Example]) -> list[bytes]:
    """Empty for an image that cannot be read."""
    digests = parallel_map(lambda example: attempt(image_digest, example.image), examples)
    return [bytes.fromhex(each)[:_KEY_BYTES] if isinstance(each, str) else b"" for each in digests]


@dataclass(frozen=True)
class Seen:
    """The images that a model was fitted on, and those that were kept back to score it."""

    fitted: frozenset[bytes] = field(default=frozenset(), repr=False)
    held_out: frozenset[bytes] = field(default=frozenset(), repr=False)

    @classmethod
    def of(cls, fitted: Iterable[Example]) -> Seen:
        return cls(frozenset(content_keys(fitted)) - {b""})

    def as_json(self) -> dict[str, str]:
        return {
            name: base64.b64encode(b"".join(sorted(keys))).decode()
            for name, keys in vars(self).items()
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, str] | None) -> Seen:
        """Models of formats 1 and 2 have no record."""

        def keys(text: str) -> frozenset[bytes]:
            joined = base64.b64decode(text)
            return frozenset(joined[i : i + _KEY_BYTES] for i in range(0, len(joined), _KEY_BYTES))

        return cls(**{name: keys(text) for name, text in (saved or {}).items()})


def held_back(keys: Sequence[bytes], classes: Iterable[Iterable[int]], share: float) -> set[bytes]:
    """`share` of the keys of some images, given the classes in each.

    Each class gives its share and keeps an image, an image counting for its rarest class. The
    choice follows the keys, so that names and order do not matter, and most stay on their side as
    more are labelled.
    """
    shown = defaultdict[bytes, set[int]](set)
    for key, labels in zip(keys, classes, strict=True):
        shown[key].update(labels)
    shown.pop(b"", None)
    counts = Counter(label for labels in shown.values() for label in labels)
    by_class = defaultdict[int | None, list[bytes]](list)
    for key in sorted(shown):
        by_class[min(shown[key], key=lambda k: (counts[k], k), default=None)].append(key)
    held, considered = set[bytes](), 0
    for members in sorted(by_class.values(), key=len):
        considered += len(members)  # What rounding takes from one class, the next makes up.
        wanted = round(share * considered) - len(held)
        held.update(members[: max(0, min(wanted, len(members) - 1))])
    return held


def keep_back(examples: Sequence[Example], share: float) -> tuple[list[Example], list[Example]]:
    """The examples to fit on, and `share` of them to score. Copies stay together."""
    if not 0 < share < 1:
        raise InputError(f"--hold-out is a share between 0 and 1, such as 0.2; got {share}")
    keys = content_keys(examples)
    held = held_back(keys, (example.shown for example in examples), share)
    pairs = list(zip(keys, examples, strict=True))
    if not any(example.shown for key, example in pairs if key in held):
        raise InputError(
            f"--hold-out {share} of {len(examples)} images leaves no labelled one to score; "
            "raise it, or label more images"
        )
    return [e for key, e in pairs if key not in held], [e for key, e in pairs if key in held]


class Scored(NamedTuple):
    """The examples to score, and what a reader of the score has to know about them."""

    examples: Sequence[Example]
    # How many of them the model was fitted on. None if it has no record.
    fitted: int | None
    # Whether they are the share that fitting kept back.
    is_held_out: bool = False

    @property
    def warning(self) -> str | None:
        if not self.fitted:
            return None
        count = len(self.examples)
        which = f"all {count}" if self.fitted == count else f"{self.fitted} of the {count}"
        return (
            f"The model was fitted on {which} images scored here, which flatters the score. "
            "For an honest score, fit with --hold-out 0.2, or score other images"
        )

    @property
    def note(self) -> str | None:
        if not self.is_held_out:
            return None
        return f"Scoring the {len(self.examples)} images that fitting held out"


def for_scoring(models: Sequence[object], dataset: Dataset, split: str | None = None) -> Scored:
    """`split`; or the first model's held-out share, if most of it is here; or the usual split."""
    records = [getattr(model, "seen", Seen()) for model in models]
    fitted, kept = frozenset[bytes]().union(*(each.fitted for each in records)), records[0].held_out
    if split is None and kept:
        keys = content_keys(dataset.examples)
        if 2 * len(kept.intersection(keys)) > len(kept):
            chosen = [index for index, key in enumerate(keys) if key in kept]
            known = sum(keys[index] in fitted for index in chosen)
            return Scored(subset(dataset.examples, chosen), known, is_held_out=True)
    if not fitted:
        return Scored(dataset.for_evaluation(split), None)
    # The record says more than the dataset's own warning, which can only guess.
    examples = dataset.for_evaluation(split or (None if _has_scoring_split(dataset) else "all"))
    return Scored(examples, sum(key in fitted for key in content_keys(examples)))


def _has_scoring_split(dataset: Dataset) -> bool:
    return bool({"test", "val"} & set(dataset.splits))


def advice_on_scoring(dataset: Dataset) -> str | None:
    """For a fit that leaves no image to score."""
    if _has_scoring_split(dataset):
        return None
    return (
        f"{one_line(dataset.name)} has no test or validation split, so no image is left to score "
        "the model on. --hold-out 0.2 keeps a fifth back, and ends with their score"
    )
