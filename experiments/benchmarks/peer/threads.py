"""The two ways to use every core."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


def _use_one_core() -> None:
    torch.get_num_threads()
    torch.set_num_threads(1)


# Asking fixes this thread's count, before the others lower theirs.
_THREADS = ThreadPoolExecutor(torch.get_num_threads(), initializer=_use_one_core)


def in_turn(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Each operator is spread over the cores."""
    return list(map(function, items))


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Each core takes whole items."""
    return list(_THREADS.map(function, items))


SCHEDULES = {"cores share each operator": in_turn, "a thread for each core": side_by_side}
