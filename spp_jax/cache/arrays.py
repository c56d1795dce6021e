"""Arrays kept on disk between runs, under keys that cover all that they depend on."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.cache.archives import Arrays, map_arrays, read_arrays
from spp_jax.cache.limit import cache_root, tenancy
from spp_jax.progress import warn_once
from spp_jax.settings import digest

# Raise it when a change to the code changes what is cached.
CACHE_VERSION = 2


def require_room(needed_bytes: int, what: str) -> None:
    """Before long work, raise `OSError` if the disk cannot hold its entries.

    Entries that no running command has used count as room, since they can be evicted. So
    `needed_bytes` may include those of an earlier run that this one has yet to read.

    Args:
      needed_bytes: About how much the work keeps in the cache.
      what: Completes "Caching ...", as "the features of 900 images" does.
    """
    tenancy().require_room(needed_bytes, what)


def _mark_used(path: Path) -> None:
    tenancy()
    with suppress(OSError):  # It is absent, or read-only.
        os.utime(path)


def _write(path: Path, arrays: Mapping[str, np.ndarray]) -> int:
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)
        return file.tell()


@dataclass(frozen=True)
class ArrayCache:
    folder: Path

    @classmethod
    def of(cls, kind: str, *settings: object) -> ArrayCache:
        return cls(cache_root() / kind / digest(CACHE_VERSION, settings)[:24])

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}.npz"

    def __contains__(self, key: str) -> bool:
        """Asking counts as use, so that the entry is still there when it is read."""
        _mark_used(path := self._path(key))
        return path.exists()

    def get(self, key: str, names: Iterable[str] | None = None) -> Arrays | None:
        """An entry's arrays, or the named ones. None if it is absent or fails its checksums."""
        return self._read(key, lambda path: read_arrays(path, names))

    def get_mapped(self, key: str) -> Arrays | None:
        """As `get`, for a large entry, whose arrays are then views of its file."""
        return self._read(key, map_arrays)

    def _read(self, key: str, read: Callable[[Path], Arrays]) -> Arrays | None:
        _mark_used(path := self._path(key))
        try:
            return read(path)
        except FileNotFoundError:
            return None
        except Exception:  # Damage can surface as nearly any error of zipfile or NumPy.
            warn_once(f"{path} is damaged, and will be rebuilt")
            return None

    def put(self, key: str, arrays: Mapping[str, np.ndarray]) -> None:
        tenant = tenancy()
        try:
            size = _write(self._path(key), arrays)
        except FileNotFoundError:  # An eviction removed the folder while it was still empty.
            size = _write(self._path(key), arrays)
        tenant.wrote(size)

    def fetch(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        if (arrays := self.get(key)) is None:
            self.put(key, arrays := compute())
        return arrays
