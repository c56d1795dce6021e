"""Packages whose names are imported when first used, so that a command loads only its own."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def from_above(module: str) -> ModuleType:
    """A module of a higher layer, for a convenience method on a type that the layer builds on."""
    return import_module(f"spp_jax.{module}")


def lazy_exports(
    package: str, names_by_module: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`. The modules are named from `spp_jax` down."""
    homes = {name: module for module, names in names_by_module.items() for name in names}

    def attribute(name: str) -> object:
        if name in homes:
            value = getattr(import_module(f"spp_jax.{homes[name]}"), name)
            setattr(sys.modules[package], name, value)
            return value
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute, lambda: sorted({*vars(sys.modules[package]), *homes})
