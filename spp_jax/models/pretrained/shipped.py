"""Models that come with the package: one file each, mostly in half precision."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.cache.archives import read_arrays
from spp_jax.errors import InputError
from spp_jax.models.storage.bundle import Bundle

_DESCRIPTION = "description"
# Smaller arrays take no room to speak of, and some hold gains that float16 cannot.
_HALVED_FROM = 4096


def shipped_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.npz")


def _packed(array: np.ndarray) -> np.ndarray:
    is_halved = array.size >= _HALVED_FROM and np.abs(array).max() <= np.finfo(np.float16).max
    return array.astype(np.float16) if is_halved else array


def write_shipped(path: Path, bundle: Bundle) -> None:
    """Not compressed: that would save little, and every command would pay to undo it."""
    description = {key: value for key, value in bundle.description.items() if key != "checksums"}
    arrays = {name: _packed(array) for name, array in bundle.arrays.items()}
    arrays[_DESCRIPTION] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_shipped(path: Path) -> Bundle:
    try:
        stored = read_arrays(path)
        description = json.loads(stored.pop(_DESCRIPTION).tobytes())
    except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
        raise InputError(f"{path} is missing or damaged: install spp-jax again") from error
    return Bundle(description, {name: array.astype(np.float32) for name, array in stored.items()})
