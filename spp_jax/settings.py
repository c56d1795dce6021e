"""Frozen dataclass configs as JSON, and as keys."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import typing
from typing import Any, TypeVar

Config = TypeVar("Config")


def to_json(value: Any) -> Any:
    """Plain lists, dicts and scalars."""

    def fields(other: Any) -> Any:
        is_config = dataclasses.is_dataclass(other) and not isinstance(other, type)
        return dataclasses.asdict(other) if is_config else str(other)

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
