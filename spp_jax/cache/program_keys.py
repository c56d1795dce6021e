"""All that a compiled program depends on, besides its function and its arguments' shapes."""

from __future__ import annotations

import hashlib
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import jax

from spp_jax.parallel import core_count
from spp_jax.settings import digest
from spp_jax.version import __version__

_LIBRARIES = ("jax", "jaxlib", "flax", "numpy")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "NPROC")
# The lines of /proc/cpuinfo that name an x86 or an Arm processor and its instructions.
_PROCESSOR_FIELDS = ("model name", "flags", "CPU implementer", "CPU part", "Features")


@cache
def _code() -> list[str]:
    package, sources = Path(__file__).parents[1], hashlib.sha256()
    for file in sorted(package.rglob("*.py")):
        with suppress(OSError):  # An editor's lock file.
            sources.update(file.read_bytes())
    return [__version__, sources.hexdigest(), sys.version, *map(metadata.version, _LIBRARIES)]


@cache
def _processor() -> list[str]:
    """Where its instructions are not listed, the host's name stands for them."""
    lines: list[str] = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text("utf-8").splitlines()
    features = sorted({line for line in lines if line.startswith(_PROCESSOR_FIELDS)})
    return [sys.platform, platform.machine(), *(features or [platform.node()])]


def program_key(*own: object) -> str:
    """A digest of `own` with the code, the hardware, and the settings of JAX and XLA."""
    device = jax.local_devices()[0]
    # XLA divides a kernel's work between the cores when it compiles.
    hardware = _processor(), core_count(), device.device_kind, device.client.platform_version
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    return digest(own, _code(), hardware, settings, [os.environ.get(name) for name in _VARIABLES])
