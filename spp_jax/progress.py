"""Progress and warnings, on stderr."""

from __future__ import annotations

import logging
import re
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from datetime import timedelta
from functools import lru_cache
from typing import TypeVar

Item = TypeVar("Item")

log = logging.getLogger("spp_jax")
SECONDS_BETWEEN_LOG_LINES = 20
# Control characters, line separators, overrides of the writing direction, the surrogates that
# stand for bytes that are not UTF-8, and what XML forbids. Spaces and joiners belong in names.
_UNPRINTABLE = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


# Inside `whole_job`: from a bar's title and its steps already done, what advances it.
stage_of_job = ContextVar[Callable[[str, int], Callable[[int], None]] | None]("job", default=None)


@lru_cache(maxsize=4096)
def warn_once(message: str) -> None:
    log.warning("%s", message)


def printable(text: str) -> str:
    """Escape the characters with which a name could steer a terminal. Newlines stay."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(name: object) -> str:
    r"""A user's name or path, safe to put in a line of results or in a picture.

    >>> print(one_line("cat\n0.99  dog"))
    cat\n0.99  dog
    """
    return printable(str(name)).replace("\n", "\\n")


def listed(names: Sequence[str], most: int = 20) -> str:
    """For a message.

    >>> print(listed(["cat", "dog", "eel"], most=2))
    'cat', 'dog' and 1 more
    """
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def system_failure(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}" if error.filename else str(error)


class WorkClock:
    """Seconds that stand still while any thread compiles."""

    def __init__(self) -> None:
        self._pauses: list[tuple[float, float]] = []
        self._lock = threading.Lock()

    def note(self, event: str, duration_secs: float, **_: str | int) -> None:
        if not event.startswith("/jax/core/compile/"):
            return
        with self._lock:
            end = time.monotonic()
            start = end - duration_secs
            while self._pauses and self._pauses[-1][1] > start:  # Traces nest, and threads overlap.
                start = min(start, self._pauses.pop()[0])
            self._pauses.append((start, end))

    def since(self, moment: float) -> float:
        with self._lock:
            paused = sum(end - max(start, moment) for start, end in self._pauses if end > moment)
        return time.monotonic() - moment - paused


@contextmanager
def work_clock() -> Iterator[WorkClock]:
    clock, jax = WorkClock(), sys.modules.get("jax")
    if jax:
        jax.monitoring.register_event_duration_secs_listener(clock.note)
    try:
        yield clock
    finally:
        if jax:
            jax.monitoring.unregister_event_duration_listener(clock.note)


def _estimate(timed: int, seconds: float, remaining: int, unit: str) -> str:
    if timed <= 0 or seconds < 1:
        return ""
    rate = timed / seconds
    return f", {rate:.1f} {unit}/s, {timedelta(seconds=round(max(remaining, 0) / rate))} left"


@contextmanager
def progress_display(title: str, share: float = 0) -> Iterator[Callable[[float, str], None]]:
    """Give a function that shows a share and a status: as a bar, or else a line now and then."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True)
    columns = TextColumn(title, markup=False), BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, logged = bar.add_task("", total=1), time.monotonic()
    bar.update(task, completed=share)
    drawn = console.is_terminal and not console.is_jupyter

    def show(share: float, status: str) -> None:
        nonlocal logged
        bar.update(task, completed=share, description=status)
        if not drawn and time.monotonic() - logged > SECONDS_BETWEEN_LOG_LINES:
            log.info("%s: %s", title, status)
            logged = time.monotonic()

    with bar if drawn else nullcontext():
        yield show


@contextmanager
def progress_bar(
    title: str, total: int, unit: str = "images", done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Give a function that advances a bar, or this stage of a whole job's.

    The rate leaves out compilation, and the first step, which waits for everything to start.
    """
    if stage := stage_of_job.get():
        yield stage(title, done)
        return
    count = done
    first_step: tuple[int, float] | None = None

    def advance(step: int) -> None:
        nonlocal count, first_step
        count += step
        untimed, started = first_step = first_step or (count, time.monotonic())
        estimate = _estimate(count - untimed, clock.since(started), total - count, unit)
        show(count / max(total, 1), f"{count}/{total}{estimate}")

    with work_clock() as clock, progress_display(title, done / max(total, 1)) as show:
        yield advance


def track(items: Iterable[Item], title: str, total: int, unit: str = "images") -> Iterator[Item]:
    with progress_bar(title, total, unit) as advance:
        for item in items:
            yield item
            advance(1)
