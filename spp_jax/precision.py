"""How exactly an accelerator multiplies float32 arrays."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

from spp_jax.errors import require_choice

Precision = Literal["default", "high", "highest"]


@contextmanager
def matmul_precision(precision: Precision | None) -> Iterator[None]:
    """Set it for products and convolutions. None keeps JAX's setting.

    `jax.default_matmul_precision` would miss the threads on which batches run.
    """
    import jax

    previous = jax.default_matmul_precision.value
    if precision is not None:
        require_choice("--precision", precision, get_args(Precision))
        jax.config.update("jax_default_matmul_precision", precision)
    try:
        yield
    finally:
        jax.config.update("jax_default_matmul_precision", previous)
