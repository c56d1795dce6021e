"""Models that come with the package: one file, of what their backbone's package lacks."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.errors import InputError
from spp_jax.models.pretrained.lite import read_pretrained
from spp_jax.models.storage.bundle import Bundle

_DESCRIPTION = "description"
# Smaller arrays take no room to speak of, and some hold gains that float16 cannot.
_HALVED_FROM = 4096
# Averaging the weights in training moves even a frozen array by about this share.
_ROUNDING = 2e-5


def shipped_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.npz")


def _pretrained_arrays(architecture: str) -> dict[str, np.ndarray]:
    arrays = read_pretrained(architecture).arrays
    return {name: array for name, array in arrays.items() if name.startswith("network.backbone.")}


def write_shipped(path: Path, bundle: Bundle) -> None:
    """A backbone's array is stored as its change from the pretrained one, if there is any."""
    description = {key: value for key, value in bundle.description.items() if key != "checksums"}
    base = _pretrained_arrays(description["network"]["backbone"]["architecture"])
    changes = {name: array - base.get(name, 0) for name, array in bundle.arrays.items()}
    arrays = {
        name: change.astype(np.float16) if change.size >= _HALVED_FROM else change
        for name, change in changes.items()
        if name not in base or np.abs(change).max() > _ROUNDING * np.abs(base[name]).max()
    }
    arrays[_DESCRIPTION] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    with atomic_file(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_shipped(path: Path) -> Bundle:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            stored = dict(archive)
        description = json.loads(stored.pop(_DESCRIPTION).tobytes())
    except Exception as error:  # Damage can surface as nearly any error of zipfile or NumPy.
        raise InputError(f"{path} is missing or damaged: install spp-jax again") from error
    base = _pretrained_arrays(description["network"]["backbone"]["architecture"])
    changed = {name: base.get(name, 0) + array.astype(np.float32) for name, array in stored.items()}
    return Bundle(description, base | changed)
