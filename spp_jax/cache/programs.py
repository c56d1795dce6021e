"""Compiled programs kept on disk, and found again without tracing, which JAX's own cache needs.

Loading one runs its code, so a file is read only if no other user could have written it.
"""

from __future__ import annotations

import hashlib
import math
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from spp_jax.atomic import atomic_file
from spp_jax.cache.files import PROGRAMS
from spp_jax.cache.limit import cache_root
from spp_jax.cache.program_keys import program_key
from spp_jax.ops.cpu.compiler import inference_options
from spp_jax.progress import warn_once

_SEAL_BYTES = 32
_OWNER_ONLY = 0o600
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_compiling = threading.Lock()


def _user() -> int | None:
    if sys.platform == "win32":
        return None
    return os.getuid()


def _is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":
        # Modes say nothing there. A user's profile is closed to the others, and a drive is not.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == _user() and not status.st_mode & 0o077


def _seal(path: Path, payload: bytes) -> bytes:
    """It covers the name, so that one program cannot pass for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read_private(path: Path) -> bytes | None:
    with suppress(OSError):
        if _is_private(path, status := path.lstat()) and not path.is_symlink():
            with path.open("rb") as file:
                return file.read() if os.path.samestat(status, os.fstat(file.fileno())) else None
    return None


def _load(path: Path) -> jax.stages.Compiled | None:
    if (content := _read_private(path)) is None:
        return None
    seal, payload = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
    with suppress(OSError):  # A read-only cache.
        os.utime(path)
    if seal == _seal(path, payload):
        with suppress(Exception):  # XLA and pickle have no common type for what they refuse.
            code, inputs, outputs = pickle.loads(payload)
            first = jax.local_devices()[:1]
            return deserialize_and_load(code, inputs, outputs, execution_devices=first)
    warn_once(f"{path} is damaged, and will be rebuilt")
    return None


def _save(path: Path, program: jax.stages.Compiled) -> bool:
    """Whether a later run will read it. Some file systems give every file the same mode."""
    # A full or read-only cache, or a platform that cannot serialise, costs only time.
    with suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        payload = pickle.dumps(serialize(program))
        with atomic_file(path, _OWNER_ONLY) as file:
            file.write(_seal(path, payload) + payload)
        return _is_private(path, path.lstat())
    return False


def _folders() -> list[Path]:
    """Ours, then JAX's if that is another local one."""
    theirs = jax.config.values["jax_compilation_cache_dir"]
    others = [Path(theirs)] if theirs and "://" not in str(theirs) else []
    return list(dict.fromkeys([cache_root() / PROGRAMS, *others]))


def _compile(function: Callable[..., Any], arguments: Sequence[Any]) -> jax.stages.Compiled:
    """Past JAX's cache: a CPU program that came from it is serialised without its kernels.

    No entry there has this name, and none is written.
    """

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    renamed.__name__ = f"once_{uuid.uuid4().hex}"
    lowered, options = jax.jit(renamed).lower(*arguments), inference_options()
    with _compiling:
        previous = jax.config.values[_LEAST_SECONDS]
        jax.config.update(_LEAST_SECONDS, math.inf)
        try:
            return lowered.compile(options)
        finally:
            jax.config.update(_LEAST_SECONDS, previous)


def kept_program(
    name: str, key: object, make: Callable[[], Callable[..., Any]], arguments: Sequence[Any]
) -> jax.stages.Compiled:
    """The function that `make` gives, compiled for arguments like these on the first device.

    `make` is called only if nothing is kept for `name`, `key` and the arguments' shapes.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        return _compile(make(), arguments)
    shapes = repr(jax.tree.map(lambda array: f"{array.dtype}{array.shape}", arguments))
    file = f"spp_{name.strip('_')}-{program_key(key, shapes, _user())}-cache"
    paths = [folder / file for folder in _folders()]
    if (program := next(filter(None, map(_load, paths)), None)) is None:
        program = _compile(make(), arguments)
        if not any(_save(path, program) for path in paths):
            warn_once(
                f"Programs cannot be kept privately in {paths[0].parent}, so every run compiles; "
                "set SPP_JAX_CACHE to another folder, such as one in your home folder"
            )
    return program
