"""Reads files of weights, safetensors' or PyTorch's, into float32 arrays by name."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import ml_dtypes
import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.pretrained.torch_file import is_torch_file, read_state_dict

# What DataParallel, torch.compile and Lightning's modules put before every name.
_PREFIXES = ("module.", "_orig_mod.", "model.")
_PICTURES = (b"\xff\xd8\xff", b"\x89PNG")
_LFS_POINTER = b"version https://git-lfs"


class UnreadableWeightsError(InputError):
    """The fault is a file's, not that of the network in it."""


def _read_safetensors(path: Path) -> dict[str, np.ndarray]:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "numpy") as file:
            names = file.keys()
            return {name: file.get_tensor(name) for name in names}
    except SafetensorError as error:
        raise InputError(f"it is damaged or cut short ({error})") from error
    except (TypeError, AttributeError) as error:
        raise InputError(f"it has values of a type that is not read here ({error})") from error


def _read_file(path: Path) -> dict[str, np.ndarray]:
    """The content decides, since `.bin` and `.pt` say little, and files get renamed."""
    with path.open("rb") as file:
        start = file.read(512)
    if start[8:9] == b"{":  # After the header's length.
        return _read_safetensors(path)
    if is_torch_file(start):
        return read_state_dict(path.read_bytes())
    if start.startswith(_LFS_POINTER):
        raise InputError("it is a Git LFS pointer, not the weights; run git lfs pull")
    if start.lstrip().lower().startswith((b"<!doctype", b"<html")):
        raise InputError("it is a web page, not the weights; use the page's download link")
    if start.startswith(_PICTURES):
        raise InputError("it is an image, not a model; a command takes its model first")
    raise InputError("it is neither a safetensors file nor PyTorch's" if start else "it is empty")


def _widened(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "f" and array.dtype != ml_dtypes.bfloat16:
        if name.endswith("weight"):
            raise InputError(f"its {name[:100]!r} is {array.dtype}; quantised weights are not read")
        return array
    with np.errstate(over="ignore", invalid="ignore"):  # Converting refuses what is not finite.
        return array.astype(np.float32, copy=False)


def _without_prefixes(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    for prefix in _PREFIXES * 2:  # They nest in any order.
        if all(name.startswith(prefix) for name in state):
            state = {name.removeprefix(prefix): array for name, array in state.items()}
    return state


def read_weights(files: Sequence[Path]) -> dict[str, np.ndarray]:
    """The arrays of one file, or of a model's shards. They may be read-only and strided."""
    state: dict[str, np.ndarray] = {}
    for path in files:
        try:
            state |= {name: _widened(name, array) for name, array in _read_file(path).items()}
        except (InputError, OSError) as error:
            cause = getattr(error, "strerror", None) or error
            raise UnreadableWeightsError(f"{path} cannot be read: {cause}") from error
    return _without_prefixes(state)
