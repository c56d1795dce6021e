"""Streaming batches. A batch depends only on the seed, the epoch and its number."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.images.augmentation import Cropping, colour_noise, crop
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.data.streaming.shuffling import permutation
from spp_jax.data.streaming.workers import Workers
from spp_jax.parallel import core_count, parallel_map
from spp_jax.progress import warn_once
from spp_jax.shapes import AnyArray, Float, Host, Int, UInt8

# What a batch's row holds in place of a class, if it holds no image.
PADDING, UNREADABLE = -1, -2
_MOST_THREADS = 16


class Batch(NamedTuple):
    images: UInt8[AnyArray, "B size size 3"]
    labels: Int[AnyArray, "B"]
    colour_shifts: Float[AnyArray, "B 3"]
    # Each row's place in the epoch.
    positions: Int[AnyArray, "B"]


@dataclass(frozen=True, eq=False)
class Augmentation:
    seed: int
    epoch: int
    components: Float[Host, "3 3"]


class _Request(NamedTuple):
    """One process's share of a batch. Positions past the last of the `indices` are padding."""

    positions: range
    indices: list[int]
    size: int
    augmentation: Augmentation | None


def _load(examples: Sequence[Example], cropping: Cropping, request: _Request) -> Batch:
    positions, indices, size, augmentation = request
    images = np.zeros((len(positions), size, size, 3), np.uint8)
    labels = np.full(len(positions), PADDING, np.int32)
    shifts = np.zeros((len(positions), 3), np.float32)
    for row, index in enumerate(indices):
        example, random = examples[index], None
        if augmentation:
            random = np.random.default_rng([augmentation.seed, augmentation.epoch, positions[row]])
            shifts[row] = colour_noise(augmentation.components, random)
        try:
            images[row], labels[row] = crop(example, cropping, size, random), example.label
        except UnreadableImageError as error:
            warn_once(f"{error}; {'skipped' if augmentation else 'counted as an error'}")
            labels[row] = UNREADABLE
    return Batch(images, labels, shifts, np.array(positions, np.int32))


def _shuffled(among: range, augmentation: Augmentation) -> Int[Host, "N"]:
    entropy = np.random.SeedSequence([augmentation.seed, augmentation.epoch])
    return among.start + permutation(len(among), int(entropy.generate_state(1)[0]))


class Loader:
    """Every example once per pass; the last batch is padded. Process i of n reads its share.

    Threads decode the images. Inside a `with` block, `workers` processes do, for every pass.
    """

    def __init__(
        self,
        examples: Sequence[Example],
        cropping: Cropping,
        batch_size: int,
        process: tuple[int, int] = (0, 1),
        workers: int = 0,
    ) -> None:
        self.examples, self.batch_size, self.process = examples, batch_size, process
        self._load, self._worker_count = partial(_load, examples, cropping), workers
        self._workers: Workers[_Request, Batch] | None = None

    def __enter__(self) -> Self:
        if self._worker_count:
            self._workers = Workers(self._load, self._worker_count)
        return self

    def __exit__(self, *_: object) -> None:
        if self._workers:
            self._workers.close()
            self._workers = None

    def batch_count(self, among: range) -> int:
        return -(-len(among) // self.batch_size)

    def batches(
        self,
        size: int,
        augmentation: Augmentation | None = None,
        start: int = 0,
        among: range | None = None,
    ) -> Generator[Batch]:
        """Batches from number `start`: shuffled and augmented, or centre crops in order.

        `among` keeps the pass to a run of the examples, so that two splits can share the workers.
        """
        among = range(len(self.examples)) if among is None else among
        order = _shuffled(among, augmentation) if augmentation else among
        share = self.batch_size // self.process[1]

        def request(number: int) -> _Request:
            first = number * self.batch_size + self.process[0] * share
            positions = range(first, first + share)
            indices = [int(index) for index in order[first : first + share]]
            return _Request(positions, indices, size, augmentation)

        requests = map(request, range(start, self.batch_count(among)))
        threads = self._worker_count if self._workers else min(core_count(), _MOST_THREADS)
        yield from parallel_map(self._workers or self._load, requests, threads, ahead=threads + 1)
