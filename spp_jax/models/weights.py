"""A module's variables as a flat dictionary of arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.errors import InputError
from spp_jax.parallel import require_unforked

Tree = TypeVar("Tree")


def _name(path: Any) -> str:
    # The last step of an NNX variable's path is its own field, which is not ours to keep stable.
    return jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".value")


def weights_of(tree: Any) -> dict[str, np.ndarray]:
    """Every array of a module or another pytree, under a name like `head.output.bias`."""
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def with_weights(skeleton: Tree, weights: Mapping[str, np.ndarray]) -> Tree:
    """A copy of `skeleton`, which may hold only shapes, filled from `weights`."""
    require_unforked()

    def fill(path: Any, leaf: Any) -> jax.Array:
        name = _name(path)
        if name not in weights or weights[name].shape != leaf.shape:
            found = weights[name].shape if name in weights else "missing"
            raise InputError(f"the array {name} should have shape {leaf.shape}, but is {found}")
        return jax.device_put(
            np.ascontiguousarray(weights[name], jnp.dtype(leaf.dtype)).reshape(leaf.shape)
        )

    return jax.tree.map_with_path(fill, skeleton)


def with_traced_weights(tree: Tree, weights: Mapping[str, jax.Array]) -> Tree:
    """A copy of `tree` whose arrays are arguments of the function that is being traced."""
    return jax.tree.map_with_path(lambda path, leaf: weights[_name(path)].astype(leaf.dtype), tree)


def weights_digest(tree: Any) -> str:
    checksum = hashlib.sha256()
    for name, array in sorted(weights_of(tree).items()):
        checksum.update(f"{name}{array.shape}".encode())
        checksum.update(array.tobytes())
    return checksum.hexdigest()
