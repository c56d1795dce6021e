"""Choosing an operator's form by platform, and steering XLA's CPU fusion."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
Forms: TypeAlias = Mapping[Callable[..., Any], Callable[..., Any]]

_forms: ContextVar[Forms | None] = ContextVar("forms", default=None)
# `jit` keeps a trace for each value of this context.
_tracing_context = cache(jax.make_user_context)


def replaceable(operator: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark an operator whose loops or fences suit only XLA, so that an exporter can replace it."""

    @wraps(operator)
    def marked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return (_forms.get() or {}).get(marked, operator)(*arguments, **options)

    return marked


@contextmanager
def replacing(forms: Forms) -> Iterator[None]:
    """On this thread, each `replaceable` operator in `forms` gives way to its form there."""
    token = _forms.set(forms)
    try:
        with _tracing_context()(tuple(forms.items())):
            yield
    finally:
        _forms.reset(token)


@replaceable
def by_platform(
    *operands: Any, cpu: Callable[..., Result], portable: Callable[..., Result]
) -> Result:
    """Choose when lowering, so that a function exported for a GPU holds no CPU path."""
    return lax.platform_dependent(*operands, cpu=cpu, default=portable)


@jax.custom_jvp
def stored(arrays: Result) -> Result:
    """The same arrays, computed once, into memory of their own.

    XLA's CPU backend fuses a producer into each consumer and recomputes it there, which is
    several times slower for chains of gathers and stencils. It drops optimisation barriers
    before fusing, but keeps a loop whose condition a barrier has hidden. This loop never turns,
    and unlike a conditional it copies nothing and has no second branch to compile.
    """
    state = lax.optimization_barrier(np.False_), arrays
    return lax.while_loop(lambda state: state[0], lax.optimization_barrier, state)[1]


stored.defjvp(lambda primals, tangents: (stored(*primals), tangents[0]))


def fenced(function: Callable[..., Result], *operands: Any) -> Result:
    """`function(*operands)`, fused on a CPU with nothing before it or after it."""

    def fence(arrays: Any) -> Any:
        return by_platform(arrays, cpu=stored, portable=lambda arrays: arrays)

    return fence(function(*fence(operands)))


def for_products(padded: jax.Array, count: int) -> Any:
    """Rows that are about to meet large matrices, of which only the first `count` matter.

    On the CPU, NumPy's BLAS is a fifth faster than XLA's products and can skip the padding
    without compiling. Elsewhere the rows stay on their device.
    """
    return np.asarray(padded)[:count] if jax.default_backend() == "cpu" else padded
