"""Progress and warnings, on stderr."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import lru_cache
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

Item = TypeVar("Item")

log = logging.getLogger("spp_jax")
SECONDS_BETWEEN_LOG_LINES = 20


@lru_cache(maxsize=4096)
def warn_once(message: str) -> None:
    log.warning("%s", message)


def printable(text: str) -> str:
    """Escape the control characters with which a name could steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def progress_bar(
    title: str, total: int, unit: str = "images", done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Give a function that advances a bar. Without a terminal, log a line now and then."""
    console = Console(stderr=True)
    columns = TextColumn(title, markup=False), BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, count = bar.add_task("", total=total, completed=done), done
    started = logged = time.monotonic()
    drawn = console.is_terminal and not console.is_jupyter

    def advance(step: int) -> None:
        nonlocal count, logged
        count, now = count + step, time.monotonic()
        rate = max(count - done, 1) / max(now - started, 1e-3)
        left = timedelta(seconds=round(max(total - count, 0) / rate))
        status = f"{count}/{total}, {rate:.1f} {unit}/s, {left} left"
        bar.update(task, completed=count, description=status)
        if not drawn and now - logged > SECONDS_BETWEEN_LOG_LINES:
            log.info("%s: %s", title, status)
            logged = now

    if drawn:
        with bar:
            yield advance
    else:
        yield advance


def track(items: Iterable[Item], title: str, total: int, unit: str = "images") -> Iterator[Item]:
    with progress_bar(title, total, unit) as advance:
        for item in items:
            yield item
            advance(1)
