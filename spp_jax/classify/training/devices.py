"""Placing state and batches on every device of every host."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spp_jax.classify.training.steps import DATA_AXIS


def data_mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (DATA_AXIS,))


def _place(tree: Any, sharding: NamedSharding) -> Any:
    return jax.tree.map(
        lambda leaf: jax.make_array_from_process_local_data(sharding, np.asarray(leaf)), tree
    )


def replicate(tree: Any, mesh: Mesh) -> Any:
    return _place(tree, NamedSharding(mesh, PartitionSpec()))


def shard_batch(local_rows: Any, mesh: Mesh) -> Any:
    return _place(local_rows, NamedSharding(mesh, PartitionSpec(DATA_AXIS)))


def largest_on_any_host(*values: int) -> list[int]:
    """Lets hosts agree on when to stop or save. It also waits for all of them."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.int32)).max(axis=0).tolist()
