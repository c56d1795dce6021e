"""Arrays kept on disk between runs, under keys that cover all that they depend on."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.data.streaming.archives import Arrays, read_arrays
from spp_jax.progress import warn_once
from spp_jax.settings import digest

# Raise it when a change to the code changes what is cached.
CACHE_VERSION = 2


def cache_root() -> Path:
    if chosen := os.environ.get("SPP_JAX_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "spp-jax"


@dataclass(frozen=True)
class ArrayCache:
    folder: Path

    @classmethod
    def of(cls, kind: str, *settings: object) -> ArrayCache:
        return cls(cache_root() / kind / digest(CACHE_VERSION, settings)[:24])

    def _path(self, key: str) -> Path:
        return self.folder / key[:2] / f"{key}.npz"

    def __contains__(self, key: str) -> bool:
        return self._path(key).exists()

    def get(self, key: str, names: Iterable[str] | None = None) -> Arrays | None:
        """An entry's arrays, or the named ones. None if it is absent or fails its checksums."""
        path = self._path(key)
        try:
            return read_arrays(path, names)
        except FileNotFoundError:
            return None
        except Exception:  # Damage can surface as nearly any error of zipfile or NumPy.
            warn_once(f"{path} is damaged, and will be rebuilt")
            return None

    def put(self, key: str, arrays: Mapping[str, np.ndarray]) -> None:
        with atomic_file(self._path(key)) as file:
            np.savez(file, allow_pickle=False, **arrays)

    def fetch(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        if (arrays := self.get(key)) is None:
            self.put(key, arrays := compute())
        return arrays
