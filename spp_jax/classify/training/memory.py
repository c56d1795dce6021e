"""Keeping the compiler's memory and the first step's from adding up."""

from __future__ import annotations

import ctypes
from collections.abc import Callable

import jax


def compile_and_release(function: Callable[..., object], *arguments: object) -> None:
    """Compile a jitted function ahead of its first call, and give back what compiling took.

    glibc keeps freed memory for small blocks, so a step's large buffers would come on top of it.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim and isinstance(function, jax.stages.Wrapped):
        function.lower(*arguments).compile()
        trim(0)
