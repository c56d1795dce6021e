"""Reads the weights that `torch.save` wrote, in its zip or its legacy form, without PyTorch.

Memory stays within a small multiple of the file's size, whatever the file claims.
"""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import ml_dtypes
import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.pretrained.tensor_pickle import Storage, Tensor, is_name, read_pickle
from spp_jax.progress import listed

_ZIP_START = b"PK\x03\x04"
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
# How many times the file's size its contents may take. Tied weights repeat a storage.
_MOST_GROWTH = 8
_MOST_DIMENSIONS = 8
# Where training scripts put the weights, the likeliest first.
_WRAPPERS = ("state_dict", "model_state_dict", "model", "model_state", "net", "module")
_MOST_WRAPPERS = 3

# The unpickled object, and what gives a storage's bytes by its key.
_Contents: TypeAlias = tuple[object, Callable[[str], memoryview]]


def _dtype(name: str) -> np.dtype:
    return np.dtype(ml_dtypes.bfloat16 if name == "bfloat16" else name)


def _zip_contents(content: bytes) -> _Contents:
    """The archive has one folder, with `data.pkl` and a member of `data/` for each storage."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = {member.filename.partition("/")[2]: member for member in archive.infolist()}
    if "constants.pkl" in members:
        raise InputError(
            "it is a TorchScript program, and no code from a file is run. Save only the weights: "
            "torch.save(model.state_dict(), path)"
        )
    if "data.pkl" not in members:
        raise InputError("it is a zip archive that PyTorch did not write; unpack it first")
    if sum(member.file_size for member in members.values()) > _MOST_GROWTH * len(content):
        raise InputError("it would unpack to far more than weights of its size can")

    @cache
    def read(name: str) -> bytes:
        member = members[name]
        # Only with these methods, and a size, does zipfile bound what it unpacks.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("it is compressed in a way that PyTorch does not read")
        with archive.open(member) as file:
            return file.read(member.file_size)

    if "byteorder" in members and read("byteorder") != b"little":
        raise InputError("it was saved on a big-endian machine")
    saved, _ = read_pickle(io.BytesIO(read("data.pkl")))
    return saved, lambda key: memoryview(read(f"data/{key}"))


def _legacy_contents(content: bytes) -> _Contents:
    """The file is five pickles, then each storage as a count and its raw values."""
    file = io.BytesIO(content)
    if read_pickle(file)[0] != _LEGACY_MAGIC:
        raise InputError("it is a pickle that torch.save did not write")
    _version, _system, (saved, dtypes), (keys, _) = (read_pickle(file) for _ in range(4))
    if not isinstance(keys, list) or not all(map(is_name, keys)):
        raise TypeError("its storages have no names")
    storages, end = {}, file.tell()
    for key in keys:
        start = end + 8
        end = start + int.from_bytes(content[end:start], "little") * _dtype(dtypes[key]).itemsize
        if end > len(content):
            raise InputError("it is cut short")
        storages[key] = memoryview(content)[start:end]
    return saved, storages.__getitem__


def _tensors_in(saved: object, wrappers: int = _MOST_WRAPPERS) -> dict[str, Tensor]:
    """The weights, which a checkpoint keeps beside its optimiser's state and its scores."""
    if not isinstance(saved, dict):
        return {}
    inner = {key: value for key, value in saved.items() if isinstance(value, dict)}
    if wrappers and (known := next((key for key in _WRAPPERS if key in inner), None)):
        return _tensors_in(inner[known], wrappers - 1)
    own = {key: value for key, value in saved.items() if isinstance(value, Tensor)}
    if 2 * len(own) > len(saved):
        return own
    # By identity, or a pickle that cites one dictionary many times would take long.
    sets = {id(value): (key, value) for key, value in inner.items()}.values()
    keys = [key for key, value in sets if any(isinstance(v, Tensor) for v in value.values())]
    if len(keys) > 1:
        names = listed([key[:40] for key in keys], most=5)
        raise InputError(f"it holds several sets of weights ({names}); save one of them alone")
    return _tensors_in(inner[keys[0]], wrappers - 1) if keys and wrappers else own


def _view(tensor: Tensor, bytes_of: Callable[[str], memoryview]) -> np.ndarray:
    storage, shape, strides = tensor.storage, tensor.shape, tensor.strides
    if not isinstance(storage, Storage) or not len(shape) == len(strides) <= _MOST_DIMENSIONS:
        raise TypeError("a tensor has no storage or no shape")
    numbers = storage.start, tensor.offset, *shape, *strides
    if not all(isinstance(number, int) and 0 <= number < 2**48 for number in numbers):
        raise ValueError("a tensor has an impossible shape")
    dtype, buffer = _dtype(storage.dtype), bytes_of(storage.key)
    if 0 in shape:
        return np.empty(shape, dtype)
    first = storage.start + tensor.offset
    # In Python's integers, since NumPy's own check can overflow.
    last = first + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if (last + 1) * dtype.itemsize > len(buffer):
        raise ValueError("a tensor lies outside its storage")
    steps = [stride * dtype.itemsize for stride in strides]
    return np.ndarray(shape, dtype, buffer, first * dtype.itemsize, steps)


def is_torch_file(start: bytes) -> bool:
    """By a file's first 512 bytes: a zip archive, a pickle, or the tar archive of 2016."""
    return start.startswith((_ZIP_START, b"\x80")) or start[257:262] == b"ustar"


def read_state_dict(content: bytes) -> dict[str, np.ndarray]:
    """A file's weights by name, as read-only views in the types that they were saved in.

    Raises:
      InputError: With a cause that reads on from the file's name.
    """
    if not content.startswith((_ZIP_START, b"\x80")):
        raise InputError(
            "it is not in a form that PyTorch has written since 2017; if PyTorch can load it, "
            "save it again with torch.save"
        )
    try:
        contents = _zip_contents if content.startswith(_ZIP_START) else _legacy_contents
        saved, bytes_of = contents(content)
        state = {name: _view(tensor, bytes_of) for name, tensor in _tensors_in(saved).items()}
    except InputError:
        raise
    except Exception as error:  # Damage can surface as nearly any error of zipfile or pickletools.
        raise InputError("it is damaged or cut short") from error
    if not state:
        raise InputError("it holds no named tensors, as a model's state_dict() has")
    size = sum(math.prod(array.shape) * array.itemsize for array in state.values())
    if size > _MOST_GROWTH * len(content):
        raise InputError("its tensors claim far more values than it holds")
    return state
