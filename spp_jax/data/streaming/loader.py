"""Streaming batches through Grain. A batch depends only on the seed, the epoch and its number."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import grain
import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.images.augmentation import Cropping, colour_noise, crop
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.data.parallel import core_count
from spp_jax.progress import warn_once
from spp_jax.shapes import Float, Host

# What a batch's row holds in place of a class, if it holds no image.
PADDING, UNREADABLE = -1, -2


class Batch(NamedTuple):
    images: Any  # uint8 [B, size, size, 3]
    labels: Any  # int32 [B]
    colour_shifts: Any  # float32 [B, 3]
    positions: Any  # int32 [B]: each row's place in the epoch


@dataclass(frozen=True, eq=False)
class Augmentation:
    seed: int
    epoch: int
    components: Float[Host, "3 3"]


@dataclass(frozen=True)
class Loader:
    """Every example once per pass; the last batch is padded. Process i of n reads its share."""

    examples: Sequence[Example]
    cropping: Cropping
    batch_size: int
    process: tuple[int, int] = (0, 1)
    workers: int = 0

    def __len__(self) -> int:
        return -(-len(self.examples) // self.batch_size)

    def batches(
        self, size: int, augmentation: Augmentation | None = None, start: int = 0
    ) -> Iterator[Batch]:
        """Batches from number `start`: shuffled and augmented, or centre crops in order."""
        order = grain.MapDataset.range(len(self.examples))
        if augmentation:
            entropy = np.random.SeedSequence([augmentation.seed, augmentation.epoch])
            order = order.shuffle(int(entropy.generate_state(1)[0]))
        share = self.batch_size // self.process[1]

        def load(number: int) -> Batch:
            first = number * self.batch_size + self.process[0] * share
            rows = [self._row(order, p, size, augmentation) for p in range(first, first + share)]
            return Batch(*map(np.stack, zip(*rows, strict=True)))

        threads = 1 if self.workers else min(core_count(), 16)
        dataset = grain.MapDataset.range(start, len(self)).map(load)
        stream = dataset.to_iter_dataset(grain.ReadOptions(threads, prefetch_buffer_size=threads))
        if self.workers:
            stream = stream.mp_prefetch(grain.MultiprocessingOptions(self.workers))
        with closing(iter(stream)) as iterator:
            yield from iterator

    def _row(
        self, order: Any, position: int, size: int, augmentation: Augmentation | None
    ) -> Batch:
        image, label, shift = np.zeros((size, size, 3), np.uint8), PADDING, np.zeros(3, np.float32)
        if position < len(self.examples):
            example, random = self.examples[order[position]], None
            if augmentation:
                random = np.random.default_rng([augmentation.seed, augmentation.epoch, position])
                shift = colour_noise(augmentation.components, random)
            try:
                image, label = crop(example, self.cropping, size, random), example.label
            except UnreadableImageError as error:
                warn_once(f"{error}; {'skipped' if augmentation else 'counted as an error'}")
                label = UNREADABLE
        return Batch(image, np.int32(label), shift, np.int32(position))
