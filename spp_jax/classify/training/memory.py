"""Keeping the compiler's memory and the first step's from adding up."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Callable

import jax


def compile_and_release(function: Callable[..., object], *arguments: object) -> None:
    """Compile a jitted function ahead of its first call, and give back what compiling took.

    glibc keeps freed memory for small blocks, so a step's large buffers would come on top of it.
    """
    if platform.libc_ver()[0] == "glibc" and isinstance(function, jax.stages.Wrapped):
        function.lower(*arguments).compile()
        ctypes.CDLL(None).malloc_trim(0)
