"""Text that is not Unicode, in the code page that is asked for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

ASKED: ContextVar[str | None] = ContextVar("code page", default=None)


@contextmanager
def code_page(name: str | None) -> Iterator[None]:
    token = ASKED.set(name)
    try:
        yield
    finally:
        ASKED.reset(token)
