"""Timing a whole `spp` command."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import tyro

FolderArgument = Annotated[Path, tyro.conf.arg(metavar="FOLDER")]


def time_command(*arguments: Any, **environment: str) -> tuple[float, float]:
    """Its seconds, and its peak memory in MB."""
    command, started = [sys.executable, "-m", "spp_jax", *map(str, arguments)], time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, env=os.environ | environment
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise OSError(f"spp {arguments[0]} failed; its message is above")
    return time.perf_counter() - started, usage.ru_maxrss / (
        2**20 if sys.platform == "darwin" else 1024
    )
