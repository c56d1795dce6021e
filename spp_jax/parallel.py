"""Threads over a stream. Pillow, OpenCV and XLA release the interpreter lock as they work."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from spp_jax.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def heavy_job_count() -> int:
    """How many jobs to run at once if each holds whole images, maps or features in memory."""
    return min(core_count(), 4)


@cache
def _first_process() -> int:
    return os.getpid()


def require_unforked() -> None:
    """Call before JAX is set to work. A forked child has none of its threads, and would hang."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had loaded or run a model, and JAX cannot run "
            'in it. Use threads, or multiprocessing.get_context("spawn")'
        )


def shard_of(items: Sequence[Item], shard: tuple[int, int]) -> Sequence[Item]:
    """The share of process `index` out of `count`."""
    index, count = shard
    if not 0 <= index < count:
        raise InputError(f"--shard takes an index from 0, then a greater count; got {shard}")
    return items[index::count]


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int | None = None,
    ahead: int | None = None,
) -> Iterator[Result]:
    """Like `map`, in order, and at most `ahead` items (by default two a thread) ahead."""
    threads = threads or min(core_count(), 32)
    pending: deque[Future[Result]] = deque()
    executor = ThreadPoolExecutor(threads)
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            if len(pending) > (ahead or 2 * threads):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        executor.shutdown(cancel_futures=True)
