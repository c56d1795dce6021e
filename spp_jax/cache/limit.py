"""Where the cache is, how large it may grow, and keeping it to that."""

from __future__ import annotations

import atexit
import errno
import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spp_jax.cache.files import PROGRAMS, Entry, evict, scan, total_size
from spp_jax.cache.leases import Lease, in_use_since
from spp_jax.errors import InputError
from spp_jax.progress import warn_once

LIMIT_VARIABLE = "SPP_JAX_CACHE_LIMIT"
DEFAULT_LIMIT = 50 * 10**9
# Left on the disk for the model that the work ends with.
SPARE_BYTES = 200 * 10**6
# Eviction frees this share of the limit, and so much is written before the next scan.
_SLACK = 0.1
_UNITS = {"T": 4, "G": 3, "M": 2, "k": 1}
_SIZE = re.compile(r"(\d{1,18}(?:\.\d+)?) *(?:([kmgt])(i?)b?|b)", re.IGNORECASE)


def cache_root() -> Path:
    if chosen := os.environ.get("SPP_JAX_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "spp-jax"


def size_text(size: float) -> str:
    """A number of bytes, for people.

    >>> size_text(4_630_000_000), size_text(12)
    ('4.6 GB', '12 B')
    """
    for unit, power in _UNITS.items():
        if size >= 1000**power:
            return f"{size / 1000**power:.1f} {unit}B"
    return f"{size:.0f} B"


def chosen_limit() -> int | None:
    text = os.environ.get(LIMIT_VARIABLE, "").strip()
    if text in ("", "0"):
        return 0 if text else None
    # A bare number is refused: 20 taken as bytes would empty the cache.
    if not (size := _SIZE.fullmatch(text)):
        raise InputError(f"{LIMIT_VARIABLE} must be a size such as 500MB or 20GB; got {text!r}")
    power = "bkmgt".index((size[2] or "b").lower())
    return round(float(size[1]) * (1024 if size[3] else 1000) ** power)


def free_bytes(root: Path) -> int:
    existing = next(path for path in (root, *root.absolute().parents) if path.exists())
    return shutil.disk_usage(existing).free


def size_limit(size: int, free: int) -> int:
    """For a cache of `size` bytes. By default it takes at most half of the room that it could."""
    chosen = chosen_limit()
    return min(DEFAULT_LIMIT, (size + free) // 2) if chosen is None else chosen


def _idle(root: Path, entries: list[Entry], own: Lease | None) -> list[Entry]:
    since = in_use_since(root, own)
    return [entry for entry in entries if entry.used_ns < since]


class Tenancy:
    """One command's use of the cache."""

    def __init__(self, root: Path) -> None:
        self.root, self.lease = root, Lease(root)
        self._announced = 0
        # What may be written before the next scan.
        self._headroom = 0
        self._lock = threading.Lock()

    def wrote(self, size: int) -> None:
        with self._lock:
            self._headroom -= size
            if self._headroom < 0:
                self._headroom = self.trim()

    def trim(self) -> int:
        """Evict if the cache is over its limit, and say how much to write before looking again."""
        entries, free = scan(self.root), free_bytes(self.root)
        size = total_size(entries)
        # Work that is resumed must not evict the entries that it has yet to reach.
        limit = max(size_limit(size, free), round(self._announced / (1 - _SLACK)))
        limit = min(limit, size + free - SPARE_BYTES)
        if size > limit:
            size -= evict(_idle(self.root, entries, self.lease), size - round((1 - _SLACK) * limit))
        # Never more than the slack, because other commands may be writing too.
        return round(_SLACK * size if size > limit else min(limit - size, _SLACK * limit))

    def require_room(self, needed_bytes: int, what: str) -> None:
        free = free_bytes(self.root)
        if needed_bytes > min(size_limit(0, free), free - SPARE_BYTES):
            entries = scan(self.root)
            room = max(0, free - SPARE_BYTES + total_size(_idle(self.root, entries, self.lease)))
            need = f"Caching {what} takes about {size_text(needed_bytes)}"
            if needed_bytes > room:
                advice = "Free some space, or set SPP_JAX_CACHE to a folder on a larger disk"
                message = f"{need}, and the disk has room for {size_text(room)}. {advice}"
                raise OSError(errno.ENOSPC, message, str(self.root))
            if needed_bytes > (limit := size_limit(total_size(entries), free)):
                warn_once(
                    f"{need}, which is over the cache's limit of {size_text(limit)}. It is kept "
                    f"while this runs; raise {LIMIT_VARIABLE} to keep it for later runs and shards"
                )
        self._announced = max(self._announced, needed_bytes)


_current: Tenancy | None = None
_changing = threading.RLock()


def tenancy() -> Tenancy:
    """This process's, which begins when it first uses the cache."""
    global _current
    root = cache_root()
    with _changing:
        if _current is None or _current.root != root or _current.lease.has_lapsed:
            end_tenancy()
            _current = Tenancy(root)
        _current.lease.renew()
        return _current


@atexit.register
def end_tenancy() -> None:
    global _current
    with _changing:
        if _current is not None:
            _current.lease.release()
        _current = None


def _programs_changed_at() -> int | None:
    with suppress(OSError):
        return (cache_root() / PROGRAMS).stat().st_mtime_ns
    return None


@contextmanager
def one_command() -> Iterator[None]:
    """Refuse a wrong limit before the work, and count the programs that JAX wrote after it."""
    chosen_limit()
    before = _programs_changed_at()
    try:
        yield
        if _programs_changed_at() != before:
            tenancy().trim()
    finally:
        end_tenancy()


def clear(root: Path) -> int:
    """Delete every entry that no running command uses, and give the bytes freed."""
    idle = _idle(root, scan(root), None)
    return evict(idle, total_size(idle) + 1)  # Empty files too.
