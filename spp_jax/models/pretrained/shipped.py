"""Models that come with the package: one file each, mostly in half precision.

A file may leave out a frozen part, and name the hub's repository that has it.
"""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.cache.archives import read_arrays
from spp_jax.errors import InputError
from spp_jax.models.pretrained.converting import read_from_hub
from spp_jax.models.storage.bundle import Bundle

_DESCRIPTION, _BORROWED = "description", "borrowed"
_BACKBONE = "network.backbone."
# Smaller arrays take no room to speak of, and some hold gains that float16 cannot.
_HALVED_FROM = 4096


def shipped_file(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.npz")


def _packed(array: np.ndarray) -> np.ndarray:
    is_halved = array.size >= _HALVED_FROM and np.abs(array).max() <= np.finfo(np.float16).max
    return array.astype(np.float16) if is_halved else array


def _from_hub(part: str, name: str) -> dict[str, np.ndarray]:
    """A repository's backbone, under the names that it has as this part of another."""
    return {
        f"{_BACKBONE}{part}.{key.removeprefix(_BACKBONE)}": array
        for key, array in read_from_hub(name).arrays.items()
        if key.startswith(_BACKBONE)
    }


def borrowing(bundle: Bundle, part: str, name: str) -> Bundle:
    """Without a part of the backbone, which `read_shipped` will take from the hub.

    Args:
      bundle: A model whose backbone has that part.
      part: Its attribute, such as `transformer`.
      name: `hf:OWNER/NAME@COMMIT`, which must have exactly the same weights.
    """
    theirs = _from_hub(part, name)
    ours = {k: v for k, v in bundle.arrays.items() if k.startswith(f"{_BACKBONE}{part}.")}
    if ours.keys() != theirs.keys() or not all(np.array_equal(ours[k], theirs[k]) for k in ours):
        raise InputError(f"the model's {part} does not have the weights of {name}")
    kept = {key: array for key, array in bundle.arrays.items() if key not in ours}
    return Bundle(bundle.description | {_BORROWED: {part: name}}, kept)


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
    arrays = {name: array.astype(np.float32) for name, array in stored.items()}
    for part, name in description.pop(_BORROWED, {}).items():
        try:
            arrays |= _from_hub(part, name)
        except InputError as error:
            raise InputError(f"{path.stem} takes its {part} from the hub: {error}") from error
    return Bundle(description, arrays)
