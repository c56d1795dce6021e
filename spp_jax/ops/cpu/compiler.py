"""Compiler options under which a CPU runs small convolutional networks faster."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, TypeAlias, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])
Option: TypeAlias = tuple[str, object]

# Whole AVX-512 vectors, where there are any.
_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512
# Eigen spreads a small product over cores far better, but is slow at a kernel's gradient.
_EIGEN = "xla_cpu_experimental_ynn_fusion_type", ""
# Only the other library multiplies bfloat16 as such, but its reductions are slow.
_YNN_PRODUCTS = _EIGEN[0], "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
# The older emitters compile a forward pass in two thirds of the time, and it runs no slower.
_LOOP_EMITTERS = "xla_cpu_use_fusion_emitters", False
_FIRST_JAX_WITHOUT_THEM = (0, 12, 1)


@cache
def _known(*options: Option) -> dict[str, Any] | None:
    """Those that this platform and this release of XLA take."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: 0, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return None if len(options) == 1 else dict(each for each in options if _known(each))
    return dict(options)


def inference_options() -> dict[str, Any] | None:
    # One refused option would cost a trial compilation for each of the others.
    if jax.__version_info__ >= _FIRST_JAX_WITHOUT_THEM:
        return _known(_WIDE_VECTORS, _EIGEN)
    return _known(_WIDE_VECTORS, _EIGEN, _LOOP_EMITTERS)


def _jit_with(
    options: Callable[[], dict[str, Any] | None], static_argnums: tuple[int, ...]
) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        # Built at the first call: asking for the platform starts JAX.
        @cache
        def jitted() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static_argnums, compiler_options=options())

        return cast(Function, wraps(function)(lambda *arguments: jitted()(*arguments)))

    return decorate


def tuned_jit(
    *static_argnums: int, trains_convolutions: bool = False
) -> Callable[[Function], Function]:
    """`jax.jit` with those options, for a function that no other transformation wraps."""
    options = [_WIDE_VECTORS] if trains_convolutions else [_WIDE_VECTORS, _EIGEN]
    return _jit_with(partial(_known, *options), static_argnums)


def bfloat16_jit(function: Function) -> Function:
    """`tuned_jit` for a function whose time goes to products of bfloat16."""
    return _jit_with(partial(_known, _WIDE_VECTORS, _YNN_PRODUCTS), ())(function)


def inference_jit(*static_argnums: int) -> Callable[[Function], Function]:
    """`tuned_jit` for a forward pass, which is compiled for many shapes while someone waits."""
    return _jit_with(inference_options, static_argnums)
