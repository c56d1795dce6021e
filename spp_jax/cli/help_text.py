"""Help without `None`, which stands for a default that the flag's own text states."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from itertools import takewhile
from typing import Annotated, Any, get_args, get_type_hints

import tyro


def asks_for_help(arguments: Sequence[str]) -> bool:
    return bool({"-h", "--help"} & set(takewhile(lambda word: word != "--", arguments)))


def _default_hint(label: str) -> str:
    return "" if label in ("None", "") else f"(default: {label})"


def _shown_type(hint: Any) -> Any:
    if isinstance(hint, type) and is_dataclass(hint):
        own = {"__module__": hint.__module__, "__doc__": hint.__doc__}
        return type(hint.__name__, (hint,), own | {"__annotations__": _shown_types(hint)})
    if set(get_args(hint)) == {bool, type(None)}:  # DisallowNone would show it as a switch.
        shown = tyro.conf.arg(metavar="{True,False}", help_behavior_hint=_default_hint)
        return Annotated[hint, shown]
    return Annotated[hint, tyro.conf.DisallowNone, tyro.conf.arg(help_behavior_hint=_default_hint)]


def _shown_types(owner: object) -> dict[str, Any]:
    hints = get_type_hints(owner, include_extras=True)
    return {name: _shown_type(hint) for name, hint in hints.items() if name != "return"}


def _shown_parameter(parameter: inspect.Parameter, hint: Any) -> inspect.Parameter:
    default = parameter.default
    if is_dataclass(default):
        default = hint(**{field.name: getattr(default, field.name) for field in fields(default)})
    return parameter.replace(annotation=hint, default=default)


def for_help(command: Callable[..., int | None]) -> Callable[..., None]:
    """A stand-in with the same flags. Parsing uses `command`, which still accepts None."""

    def stand_in() -> None: ...

    hints, parameters = _shown_types(command), inspect.signature(command).parameters
    shown = [_shown_parameter(parameter, hints[name]) for name, parameter in parameters.items()]
    # tyro would keep the breaks inside an argument's text, and then wrap it again.
    stand_in.__doc__ = re.sub(r"\n {4,}", " ", inspect.getdoc(command) or "")
    stand_in.__annotations__ = hints
    vars(stand_in)["__signature__"] = inspect.Signature(shown)
    return stand_in
