"""Settings of the whole process, which a command may change and the library may not."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import platform

# From glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_MOST_KEPT_BYTES = 2**30
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks, unless the user has tuned it. Call it before threads start.

    By default it maps each array of over 32 MiB afresh, and the kernel zeroes every page again.
    A thread's own arena cannot hold more than 64 MiB in one piece, so all threads share one.
    """
    is_tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        name.startswith("MALLOC_") for name in os.environ
    )
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        for setting in (_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, _MOST_KEPT_BYTES):
            ctypes.CDLL(None).mallopt(*setting)


def collect_seldom() -> None:
    """Importing and tracing make many lasting objects, which each collection would search."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
