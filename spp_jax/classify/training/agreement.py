"""What hosts tell each other, so that they go on, save and fail together.

Every host must call these functions in the same order. Each waits for all the hosts.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from spp_jax.classify.training.config import flag
from spp_jax.errors import InputError
from spp_jax.progress import system_failure
from spp_jax.signals import Interrupted

Json = TypeVar("Json")


def largest_on_any_host(*values: int) -> list[int]:
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.int32)).max(axis=0).tolist()


def from_every_host(value: Json) -> list[Json]:
    """Each host's value, which JSON must be able to hold."""
    if jax.process_count() == 1:
        return [value]
    text = json.dumps(value).encode()
    (length,) = largest_on_any_host(len(text))
    rows = multihost_utils.process_allgather(np.frombuffer(text.ljust(length), np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


@contextmanager
def failing_together() -> Iterator[None]:
    """If the block fails on one host, it fails on all, with that host's message."""
    try:
        yield
    except InputError as error:
        from_every_host({"refusal": str(error)})
        raise
    except OSError as error:
        from_every_host({"failure": system_failure(error)})
        raise
    except Interrupted as error:
        from_every_host({"interruption": str(error), "signal": str(error.signal_number)})
        raise
    outcomes: list[dict[str, str]] = from_every_host({})
    for index, outcome in enumerate(outcomes):
        if "refusal" in outcome:
            raise InputError(f"process {index}: {outcome['refusal']}")
        if "failure" in outcome:
            raise OSError(f"process {index}: {outcome['failure']}")
        if "signal" in outcome:
            raise Interrupted(outcome["interruption"], int(outcome["signal"]))


def require_same_on_every_host(settings: Mapping[str, object]) -> None:
    first, *others = from_every_host(dict(settings))
    for index, theirs in enumerate(others, start=1):
        for name, value in first.items():
            if theirs.get(name) != value:
                raise InputError(
                    f"{flag(name)} is {value} on process 0 and {theirs.get(name)} on process "
                    f"{index}; start the same command on every host"
                )
