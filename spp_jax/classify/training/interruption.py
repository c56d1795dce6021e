"""Turning SIGTERM and Ctrl-C into a request that the training loop answers between steps."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from spp_jax.errors import InputError
from spp_jax.signals import Interrupted, handling, signal_self

# A run that is still starting has this long to reach its first checkpoint.
STARTING_GRACE_SECONDS = 10.0


class TrainingInterrupted(Interrupted):
    """Training stopped on a signal, and lost no step."""


class DivergedError(InputError):
    """The loss or the weights are no longer finite."""


class StopRequest:
    """The signal that was received, or 0. A second Ctrl-C is not deferred."""

    def __init__(self) -> None:
        self.number = 0
        self._is_starting = False
        self._deadline = 0.0
        self._reminder: threading.Timer | None = None

    def note(self, number: int, _: FrameType | None) -> None:
        if self.number and self._is_starting:
            message = "Stopped while starting, so no step was lost; the same command starts again"
            raise TrainingInterrupted(message, number)
        if number == self.number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number
        self._deadline = self._deadline or time.monotonic() + STARTING_GRACE_SECONDS
        if self._is_starting:
            self._repeat_at_deadline()

    def _repeat_at_deadline(self) -> None:
        if self._reminder:
            self._reminder.cancel()
        seconds = max(0.0, self._deadline - time.monotonic())
        self._reminder = threading.Timer(seconds, signal_self, (self.number,))
        self._reminder.start()

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Work that can be slow and has nothing to save yet. A signal does not wait long for it."""
        self._is_starting = True
        try:
            if self.number:  # It came in an earlier part of the start.
                self._repeat_at_deadline()
            yield
        finally:
            self._is_starting = False
            if self._reminder:
                self._reminder.cancel()


@contextmanager
def deferred_signals() -> Iterator[StopRequest]:
    request = StopRequest()
    with handling(request.note, signal.SIGINT, signal.SIGTERM):
        yield request
