"""Running images of many sizes through a few compiled programs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from spp_jax.data.images.decoding import UnreadableImageError, attempt
from spp_jax.data.images.resizing import Size
from spp_jax.parallel import heavy_job_count, parallel_map, require_unforked
from spp_jax.shapes import Host, UInt8

_STEP = 16
# Results come in order, so a rare shape holds back at most this many images' results.
_IMAGES_PER_ROUND = 512
_GROWTH = 1.22
# A CPU convolves fastest when a batch's activations stay in its cache. With fc layers, a larger
# batch pays for that by sharing the reading of their weights.
_CPU_BATCH_PIXELS, _CPU_BATCH_PIXELS_WITH_FC = 60_000, 180_000
_ACCELERATOR_BATCH_PIXELS = 4_000_000


def bucket_shape(size: Size, growth: float = _GROWTH) -> Size:
    """Keep the short side, which resizing fixed, and round the long one up a geometric ladder.

    >>> [bucket_shape((224, width)) for width in (224, 230, 300, 301)]
    [(224, 224), (224, 288), (224, 352), (224, 352)]
    """
    rung = short = min(size)
    while rung < max(size):
        rung = -(-int(rung * growth + 1) // _STEP) * _STEP
    return (short, rung) if size[0] == short else (rung, short)


def pad_to(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Append zeros along the leading axes until they have `shape`."""
    padded = np.zeros((*shape, *array.shape[len(shape) :]), array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def bucket_count(count: int, smallest: int = 64, steps_per_doubling: int = 1) -> int:
    """Round a number of rows up to one of a few.

    >>> bucket_count(3), bucket_count(1100), bucket_count(1100, steps_per_doubling=4)
    (64, 2048, 1280)
    """
    step = max(smallest, 2 ** (max(count - 1, 1).bit_length() - 1) // steps_per_doubling)
    return max(1, -(-count // step)) * step


def batch_size_for(shape: Size, has_fc: bool = True) -> int:
    on_cpu = _CPU_BATCH_PIXELS_WITH_FC if has_fc else _CPU_BATCH_PIXELS
    pixels = on_cpu if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH_PIXELS
    return max(1, pixels // (shape[0] * shape[1]))


@dataclass(frozen=True)
class Job:
    """One image for the network. `tag` comes back with its result; `extra` is batched with it."""

    tag: Any
    image: UInt8[Host, "H W 3"]
    extra: Any = None


def _batches(
    jobs: Iterable[Job], most: int, shape_for: Callable[[Size], Size], has_fc: bool
) -> Iterator[tuple[list[Job], Size, int]]:
    waiting: dict[tuple[Size, Any], list[Job]] = {}
    for job in jobs:
        shape = shape_for((job.image.shape[0], job.image.shape[1]))
        key, size = (shape, np.shape(job.extra)), min(most, batch_size_for(shape, has_fc))
        waiting.setdefault(key, []).append(job)
        if len(waiting[key]) == size:
            yield waiting.pop(key), shape, size
    for (shape, _), batch in waiting.items():
        yield batch, shape, min(most, batch_size_for(shape, has_fc))


def run_in_buckets(
    function: Callable[[np.ndarray, np.ndarray, Any], Any],
    jobs: Iterable[Job],
    total: int = 2**31,
    shape_for: Callable[[Size], Size] = bucket_shape,
    *,
    has_fc: bool = True,
) -> Iterator[tuple[Any, Any]]:
    """Yield `(tag, result)`, in any order, from `function(images, sizes, extras)`.

    `total` bounds the number of jobs, so that a lone image is not padded to a full batch.
    """
    require_unforked()

    def run(item: tuple[list[Job], Size, int]) -> list[tuple[Any, Any]]:
        batch, shape, size = item
        filled = batch + batch[-1:] * (size - len(batch))
        images = np.stack([pad_to(job.image, shape) for job in filled])
        sizes = np.array([job.image.shape[:2] for job in filled], np.int32)
        extras = None if batch[0].extra is None else np.stack([job.extra for job in filled])
        outputs = jax.device_get(function(images, sizes, extras))
        return [(job.tag, jax.tree.map(itemgetter(i), outputs)) for i, job in enumerate(batch)]

    batches = _batches(jobs, max(total, 1), shape_for, has_fc)
    # XLA leaves cores idle between small kernels: two batches at a time run twice as fast.
    for results in parallel_map(run, batches, heavy_job_count()):
        yield from results


def run_per_image(
    function: Callable[[np.ndarray, np.ndarray, Any], Any],
    inputs: Callable[[Any], Sequence[tuple[np.ndarray, Any]]],
    images: Sequence[Any],
    shape_for: Callable[[Size], Size] = bucket_shape,
    *,
    has_fc: bool = True,
) -> Iterator[list[Any] | UnreadableImageError]:
    """For each image in order, the results of its `inputs(image)`: pairs of pixels and an extra."""
    for start in range(0, len(images), _IMAGES_PER_ROUND):
        results: list[Any] = []

        def jobs(chunk: Sequence[Any], results: list[Any]) -> Iterator[Job]:
            for prepared in parallel_map(partial(attempt, inputs), chunk):
                if isinstance(prepared, UnreadableImageError):
                    results.append(prepared)
                    continue
                results.append(slots := [None] * len(prepared))
                yield from (Job((slots, i), *pair) for i, pair in enumerate(prepared))

        stream, done = jobs(images[start : start + _IMAGES_PER_ROUND], results), 0
        finished = run_in_buckets(function, stream, len(images), shape_for, has_fc=has_fc)
        for (slots, index), result in finished:
            slots[index] = result
            while done < len(results) and _is_finished(results[done]):
                yield results[done]
                results[done], done = None, done + 1
        yield from results[done:]


def _is_finished(result: Any) -> bool:
    return isinstance(result, UnreadableImageError) or all(slot is not None for slot in result)
