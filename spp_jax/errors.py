"""How the library reports wrong input."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from types import ModuleType


class InputError(ValueError):
    """An argument or a file is wrong. The message names it and says why."""


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}")


def require_positive(**values: float | None) -> None:
    """Refuse zero, negative, infinite and NaN values. None stands for a default and passes."""
    for name, value in values.items():
        if value is not None and not 0 < value < float("inf"):
            raise InputError(f"{name} must be positive; got {value}")


def require_bare_network(network: object) -> None:
    """`spp_jax.load` also gives classifiers and detectors, which are easily passed in its place."""
    if hasattr(network, "network"):
        kind = type(network).__name__
        raise InputError(f"network must be a Network; got a {kind}, so pass its .network")


def install_command(extra: str) -> str:
    return f'pip install ".[{extra}]" in a clone of spp-jax'


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}): run {install_command(extra)}"
        ) from error
