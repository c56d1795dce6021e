"""Reads tensors from PyTorch's legacy file format, without PyTorch and without running code."""

from __future__ import annotations

import io
import pickle
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from spp_jax.errors import InputError

_MAGIC = 0x1950A86A20F9469CFC6C


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def _rebuild_tensor(storage: str, offset: int, shape: Any, strides: Any, *_: Any) -> _Tensor:
    return _Tensor(storage, offset, shape, strides)


_ALLOWED = {
    ("collections", "OrderedDict"): OrderedDict,
    ("torch._utils", "_rebuild_tensor_v2"): _rebuild_tensor,
    ("torch", "FloatStorage"): "<f4",
    ("torch", "LongStorage"): "<i8",
}


class _TensorUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, dtypes: dict[str, str]) -> None:
        super().__init__(file)
        self.dtypes = dtypes

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise InputError(f"the weights file refers to {module}.{name}, which is not a tensor")
        return _ALLOWED[module, name]

    def persistent_load(self, identity: Any) -> str:
        _, dtype, key, *_ = identity
        self.dtypes[key] = dtype
        return key


def read_state_dict(content: bytes) -> dict[str, np.ndarray]:
    """The file is five pickles, then each storage as a count and its raw values."""
    file = io.BytesIO(content)
    dtypes: dict[str, str] = {}
    if _TensorUnpickler(file, dtypes).load() != _MAGIC:
        raise InputError("the weights file is not in PyTorch's legacy format")
    _version, _system, tensors, keys = (_TensorUnpickler(file, dtypes).load() for _ in range(4))
    storages = {}
    for key in keys:
        count, dtype = int.from_bytes(file.read(8), "little"), np.dtype(dtypes[key])
        storages[key] = np.frombuffer(file.read(count * dtype.itemsize), dtype)

    def view(tensor: _Tensor) -> np.ndarray:
        storage = storages[tensor.storage]
        strides = [stride * storage.itemsize for stride in tensor.strides]
        # Unlike as_strided, this constructor checks that the view lies inside the buffer.
        offset = tensor.offset * storage.itemsize
        return np.ndarray(tensor.shape, storage.dtype, storage.data, offset, strides)

    return {name: view(tensor) for name, tensor in tensors.items()}
