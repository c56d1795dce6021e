"""Named arrays in a folder, in Orbax's layout."""

from __future__ import annotations

import errno
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

# Without it, TensorStore decodes a checkpoint's index again for each array.
_INDEX_CACHE = {"cache_pool": {"total_bytes_limit": 2**24}}


def _checkpointer(**handler_options: Any) -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and only writing needs it.

    # The arrays are whole on every host, so one process reads or writes without the others.
    index = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=index,
        active_processes={index} if jax.process_count() > 1 else None,
        barrier_sync_key_prefix=f"process{index}",
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone, **handler_options)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


@contextmanager
def _without_logged_tracebacks() -> Iterator[None]:
    """Orbax's threads log each failure that they then raise."""

    def has_none(record: logging.LogRecord) -> bool:
        return not record.exc_info

    logger = logging.getLogger("absl")
    logger.addFilter(has_none)
    try:
        yield
    finally:
        logger.removeFilter(has_none)


def _as_os_error(error: ValueError | OSError) -> OSError:
    """TensorStore reports a failed write as a ValueError, with the system's code in its text."""
    if isinstance(error, OSError):
        return error
    if code := re.search(r"os_error_code='(\d+)'", str(error)):
        return OSError(int(code[1]), os.strerror(int(code[1])))
    return OSError(errno.EIO, str(error).split(" [source locations")[0])


def write_arrays(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    """A failure raises `OSError`, and only once every write has ended.

    Orbax would raise at the first. The others would go on, and bring back a folder that the caller
    had removed.
    """
    from orbax.checkpoint import type_handlers

    failures: list[ValueError | OSError] = []

    class PatientHandler(type_handlers.NumpyHandler):
        async def _open_and_write(self, *arguments: Any, **options: Any) -> None:
            try:
                await super()._open_and_write(*arguments, **options)
            except (ValueError, OSError) as error:
                failures.append(error)

    registry = type_handlers.create_type_handler_registry(
        (np.ndarray, PatientHandler()), (jax.Array, type_handlers.get_type_handler(jax.Array))
    )
    try:
        with _without_logged_tracebacks(), _checkpointer(type_handler_registry=registry) as saver:
            saver.save(folder, {name: np.asarray(each) for name, each in arrays.items()})
    except (ValueError, OSError) as error:
        failures.append(error)
    if failures:
        raise _as_os_error(failures[0]) from failures[0]
    for marker in folder.glob("commit_success.txt"):
        marker.write_text("")  # Orbax puts a local path in it, and models get shared.


def read_arrays(folder: Path) -> dict[str, np.ndarray]:
    """Straight from TensorStore, which spares importing Orbax, if laid out as ours have been."""
    layout = json.loads((folder / "_METADATA").read_bytes())
    if not layout.get("use_ocdbt") or layout.get("use_zarr3"):
        with _checkpointer() as checkpointer:
            return {name: np.asarray(each) for name, each in checkpointer.restore(folder).items()}
    import tensorstore

    files = {"driver": "ocdbt", "base": {"driver": "file", "path": f"{folder}{os.sep}"}}
    store = tensorstore.KvStore.open(files, context=tensorstore.Context(_INDEX_CACHE)).result()
    names = [entry["key_metadata"][0]["key"] for entry in layout["tree_metadata"].values()]
    opening = [tensorstore.open({"driver": "zarr"}, kvstore=store / f"{name}/") for name in names]
    reading = [each.result().read() for each in opening]
    return {name: each.result() for name, each in zip(names, reading, strict=True)}
