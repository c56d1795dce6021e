"""Converted weights in the cache. Folding a ResNet-50 takes longer than running it on an image."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from spp_jax.cache.arrays import ArrayCache
from spp_jax.models.pretrained.repository import Repository
from spp_jax.models.storage.bundle import Bundle
from spp_jax.settings import digest
from spp_jax.version import __version__

# Less than this, as EfficientNet-Lite has, is converted about as fast as it is read.
_KEPT_FROM_BYTES = 30 * 10**6
_DESCRIPTION = "description"


@cache
def _code() -> str:
    sources = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        with suppress(OSError):  # An editor's lock file.
            sources.update(file.read_bytes())
    return sources.hexdigest()


def _key(repository: Repository) -> str | None:
    """By the files' times, as hashing them would cost what is saved. None if not worth keeping."""
    try:
        states = [file.stat() for file in repository.files]
    except OSError:  # Reading will say what is wrong.
        return None
    if sum(state.st_size for state in states) < _KEPT_FROM_BYTES:
        return None
    files = [
        (file.resolve(), state.st_size, state.st_mtime_ns, state.st_ctime_ns)
        for file, state in zip(repository.files, states, strict=True)
    ]
    return digest(files, repository.config, repository.preprocessor)


def kept_conversion(repository: Repository, convert: Callable[[], Bundle]) -> Bundle:
    """What `convert` gives. It is called only if these files have not been converted before."""
    if (key := _key(repository)) is None:
        return convert()
    entries = ArrayCache.of("weights", __version__, _code())
    if (arrays := entries.get_mapped(key)) and _DESCRIPTION in arrays:
        return Bundle(json.loads(arrays.pop(_DESCRIPTION).tobytes()), arrays)
    bundle = convert()
    description = np.frombuffer(json.dumps(bundle.description).encode(), np.uint8)
    with suppress(OSError):  # A full or read-only cache costs only time.
        entries.put(key, bundle.arrays | {_DESCRIPTION: description})
    return bundle
