"""Choosing a path by platform, and steering XLA's CPU fusion."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Result = TypeVar("Result")


def by_platform(
    *operands: Any, cpu: Callable[..., Result], portable: Callable[..., Result]
) -> Result:
    """Choose when lowering, so that a function exported for a GPU holds no CPU path."""
    return lax.platform_dependent(*operands, cpu=cpu, default=portable)


def fenced(function: Callable[..., Result], *operands: Any) -> Result:
    """Compute `function(*operands)` once, into memory of its own.

    XLA's CPU backend fuses a producer into each consumer and recomputes it there, which is
    several times slower for chains of gathers and stencils. It drops optimisation barriers
    before fusing, but never fuses across a conditional whose predicate a barrier has hidden.
    """

    def never(*operands: Any) -> Result:
        shapes = jax.eval_shape(function, *operands)
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def behind_conditional(*operands: Any) -> Result:
        return lax.cond(lax.optimization_barrier(jnp.bool_(True)), function, never, *operands)

    return by_platform(*operands, cpu=behind_conditional, portable=function)


def for_products(padded: jax.Array, count: int) -> Any:
    """Rows that are about to meet large matrices, of which only the first `count` matter.

    On the CPU, NumPy's BLAS is a fifth faster than XLA's products and can skip the padding
    without compiling. Elsewhere the rows stay on their device.
    """
    return np.asarray(padded)[:count] if jax.default_backend() == "cpu" else padded
