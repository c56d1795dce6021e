"""`--set NAME=VALUE`, which changes any field of a frozen config."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

from spp_jax.errors import InputError

Config = TypeVar("Config")


def _like(old: object, text: str) -> object:
    """`text` as a value of the type of `old`, or else None."""
    if isinstance(old, tuple):
        parts = [_like(0, each) for each in text.split(",") if text]
        is_of_counts = all(type(each) is int for each in old)
        return tuple(parts) if is_of_counts and None not in parts else None
    if isinstance(old, str):
        return text
    try:
        new = json.loads(text.lower())
    except ValueError:
        return None
    if old is None or type(old) is float:
        return float(new) if type(new) in (int, float) and math.isfinite(new) else None
    return new if type(new) is type(old) else None


def _with(config: Any, settings: Sequence[str], depth: int) -> Any:
    """All at once, since a config checks some of its fields against each other."""
    names = [each.name for each in fields(config)] if is_dataclass(config) else []
    values, deeper = {}, defaultdict[str, list[str]](list)
    for given in settings:
        path, _, text = given.partition("=")
        name, *rest = path.replace("-", "_").split(".")[depth:]
        if name not in names:
            known = f"choose from {', '.join(names)}" if names else "what is before it has no parts"
            raise InputError(f"--set {given}: there is no setting {name!r}; {known}")
        if rest:
            deeper[name].append(given)
        elif (value := _like(old := getattr(config, name), text)) is None:
            raise InputError(f"--set {given}: {text!r} cannot take the place of {old}")
        else:
            values[name] = value
    parts = {name: _with(getattr(config, name), own, depth + 1) for name, own in deeper.items()}
    return replace(config, **values, **parts)


def overridden(config: Config, settings: Sequence[str]) -> Config:
    """Dots lead into nested configs, and commas separate the numbers of a tuple.

    >>> from spp_jax.detect.config import DetectorConfig
    >>> config = overridden(DetectorConfig(), ["windows.scales=480,576", "voting=true"])
    >>> config.windows.scales, config.voting
    ((480, 576), True)
    """
    for given in settings:
        if "=" not in given:
            raise InputError(f"--set takes NAME=VALUE, such as nms_iou=0.6; got {given}")
    return cast(Config, _with(config, settings, 0))
