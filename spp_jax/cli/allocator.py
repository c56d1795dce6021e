"""Asking glibc to reuse large buffers."""

from __future__ import annotations

import ctypes
import os
import platform

from spp_jax.data.parallel import core_count

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
# With more, threads would queue for the one arena.
_MOST_CORES = 8


def reuse_large_buffers() -> None:
    """glibc maps each large buffer afresh, and the page faults take a third of pooling's time.

    This changes the whole process, so commands call it and the library never does.
    """
    is_tuned = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and core_count() <= _MOST_CORES and not is_tuned:
        for option, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 2**30)):
            ctypes.CDLL(None).mallopt(option, value)
