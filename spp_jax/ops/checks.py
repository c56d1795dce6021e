"""Argument checks that several operators share."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.errors import InputError
from spp_jax.shapes import AnyArray, Array


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def as_array(value: Any) -> AnyArray:
    """An array that stays concrete, even under `jit`, if `value` is."""
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def as_features(features: Any) -> Array:
    features = jnp.asarray(features)
    if features.ndim < 3 or 0 in features.shape[-3:-1]:
        raise InputError(
            f"features must be [..., H, W, C] with H, W >= 1; got shape {features.shape}"
        )
    if not jnp.issubdtype(features.dtype, jnp.floating):
        raise InputError(f"features must be floating point; got dtype {features.dtype}")
    return features


def refuse_rows(name: str, rows: np.ndarray, wrong: Any, cause: str) -> None:
    """Quote the first of `rows` that is `wrong`."""
    if wrong.any():
        first = int(np.argmax(wrong))
        raise InputError(f"{name}[{first}] = {tuple(rows[first].tolist())} {cause}")
