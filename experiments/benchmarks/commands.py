"""Timing a whole `spp` command."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated

import tyro

FolderArgument = Annotated[Path, tyro.conf.arg(metavar="FOLDER")]


def time_python(*arguments: object, **environment: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in MB."""
    command, started = [sys.executable, *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | environment
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise OSError(f"python {shlex.join(command[1:4])} failed; its message is above")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - started, megabytes


def time_command(*arguments: object, **environment: str) -> tuple[float, float]:
    return time_python("-m", "spp_jax", *arguments, **environment)


def cache_in(folder: Path) -> dict[str, str]:
    """The environment in which a command keeps everything in `folder`."""
    return {"SPP_JAX_CACHE": str(folder), "JAX_COMPILATION_CACHE_DIR": ""}
