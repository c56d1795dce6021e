"""Stopping on SIGTERM as on Ctrl-C."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


class Interrupted(KeyboardInterrupt):
    """Work stopped on a signal."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def interrupt(number: int, _: FrameType | None) -> None:
    raise Interrupted("", number)


def signal_self(number: int) -> None:
    """From any thread, have this process's handler run."""
    if sys.platform == "win32":
        signal.raise_signal(number)  # There, `os.kill` ends the process, whatever the signal.
    else:
        os.kill(os.getpid(), number)  # Unlike a raised one, it wakes a main thread that waits.


@contextmanager
def handling(
    handler: Callable[[int, FrameType | None], None] | signal.Handlers, *numbers: int
) -> Iterator[None]:
    """Give these signals a handler for a while. Off the main thread, where none can be, do not."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old or signal.SIG_DFL)
