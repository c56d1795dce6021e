"""Placing state and batches on every device of every host."""

from __future__ import annotations

from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spp_jax.classify.training.steps import DATA_AXIS

Tree = TypeVar("Tree")


def data_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (DATA_AXIS,))


def _place(tree: Tree, sharding: NamedSharding) -> Tree:
    if sharding.is_fully_addressable:  # This spares a copy of the state.
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_process_local_data(sharding, np.asarray(leaf)), tree
    )


def replicate(tree: Tree, mesh: Mesh) -> Tree:
    return _place(tree, NamedSharding(mesh, PartitionSpec()))


def shard_batch(local_rows: Tree, mesh: Mesh) -> Tree:
    return _place(local_rows, NamedSharding(mesh, PartitionSpec(DATA_AXIS)))
