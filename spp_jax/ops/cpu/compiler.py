"""Compiler options under which a CPU runs small convolutional networks faster."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

# Whole AVX-512 vectors, where there are any.
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# Eigen spreads a small product over cores far better, but is slow at a kernel's gradient.
_EIGEN = {"xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _options(trains_convolutions: bool) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    options = {**_WIDE_VECTORS, **({} if trains_convolutions else _EIGEN)}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # Another release of XLA may not know them.
        return None
    return options


def tuned_jit(
    *static_argnums: int, trains_convolutions: bool = False
) -> Callable[[Function], Function]:
    """`jax.jit` with those options, for a function that no other transformation wraps."""

    def decorate(function: Function) -> Function:
        # Built at the first call: asking for the platform starts JAX.
        @cache
        def jitted() -> Callable[..., Any]:
            options = _options(trains_convolutions)
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options)

        return cast(Function, wraps(function)(lambda *arguments: jitted()(*arguments)))

    return decorate
