"""Frozen dataclass configs as JSON, and as keys."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import typing
from typing import Any, TypeVar

Config = TypeVar("Config")
_ADDED = "added"


def added(default: Config) -> Config:
    """A field that is newer than its class's released keys: at its default, JSON leaves it out."""
    return dataclasses.field(default=default, metadata={_ADDED: True})


def to_json(value: Any) -> Any:
    """Plain lists, dicts and scalars."""

    def fields(other: Any) -> Any:
        if not dataclasses.is_dataclass(other) or isinstance(other, type):
            return str(other)
        return {
            field.name: getattr(other, field.name)
            for field in dataclasses.fields(other)
            if _ADDED not in field.metadata or getattr(other, field.name) != field.default
        }

    return json.loads(json.dumps(value, default=fields))


def from_json(config_class: type[Config], fields: dict[str, Any]) -> Config:
    """Invert `to_json`. Fields added since it was written take their defaults."""
    types = typing.get_type_hints(config_class)

    def restore(kind: Any, value: Any) -> Any:
        if isinstance(kind, dataclasses.InitVar):  # It was a field once, and is now ignored.
            return None
        if isinstance(value, dict):
            return from_json(kind, value)
        if isinstance(value, list):
            return tuple(restore(next(iter(typing.get_args(kind)), None), item) for item in value)
        return value

    return config_class(**{name: restore(types[name], value) for name, value in fields.items()})


def changed(config: Config, **flags: Any) -> Config:
    """`config` with those of the flags that were given."""
    given = {name: value for name, value in flags.items() if value is not None}
    return dataclasses.replace(config, **given)  # type: ignore[type-var]


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(to_json(values), sort_keys=True).encode()).hexdigest()
