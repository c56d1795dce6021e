"""Sharing a learned detector's work between this host's devices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Arrays = TypeVar("Arrays")

_AXIS = "mosaics"
_CPU_BATCH, _ACCELERATOR_BATCH = 1, 16


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def inputs_per_batch() -> int:
    """The most that detection takes at once. A CPU is fastest with one input for each core."""
    return _CPU_BATCH if is_on_cpu() else _ACCELERATOR_BATCH


def padded_count(inputs: int) -> int:
    """A batch is filled up to a power of two, since each count is a program to compile."""
    return min(1 << (inputs - 1).bit_length(), inputs_per_batch())


def local_devices() -> Sequence[jax.Device]:
    return jax.local_devices()


def replicas(arrays: Arrays) -> list[Arrays]:
    """A copy on each device. A program runs where its arguments are."""
    devices = local_devices()
    return [jax.device_put(arrays, each) for each in devices] if len(devices) > 1 else [arrays]


@dataclass(frozen=True)
class Team:
    """The devices that share each batch of a descent, in equal parts."""

    devices: tuple[jax.Device, ...]
    batch_size: int

    @classmethod
    def for_batches_of(cls, size: int) -> Team:
        """As many as divide the batch, so that none of it is padding."""
        devices = local_devices()
        count = max(n for n in range(1, len(devices) + 1) if size % n == 0)
        return cls(tuple(devices[:count]), size)

    @property
    def is_alone(self) -> bool:
        return len(self.devices) == 1

    @property
    def mosaics_per_call(self) -> int:
        """XLA keeps a CPU's cores busier with a mosaic each than with one between them."""
        return 1 if self.is_alone and is_on_cpu() else self.batch_size

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))

    def _placed(self, arrays: Arrays, *axes: str) -> Arrays:
        where = None if self.is_alone else NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.device_put(arrays, where)

    def copied(self, arrays: Arrays) -> Arrays:
        return self._placed(arrays)

    def split(self, batch: Arrays) -> Arrays:
        return self._placed(batch, _AXIS)

    def gathered(self, arrays: Arrays) -> Arrays:
        """Copied arrays, free again to go with those of any device."""
        return arrays if self.is_alone else jax.device_put(jax.device_get(arrays))

    def summed(self, function: Callable[..., Arrays]) -> Callable[..., Arrays]:
        """The sum over the devices of a function of two copied arguments and a split one."""
        if self.is_alone:
            return function
        return jax.shard_map(
            lambda *arguments: jax.lax.psum(function(*arguments), _AXIS),
            mesh=self._mesh,
            in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec(_AXIS)),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
