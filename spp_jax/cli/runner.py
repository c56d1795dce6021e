"""What every command and experiment does around its work: set-up, and reporting failure."""

from __future__ import annotations

import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import tyro

from spp_jax.data.streaming.cache import cache_root
from spp_jax.errors import InputError
from spp_jax.progress import log, printable

FAILURE, WRONG_INPUT = 1, 2
_COMPILATION_CACHE_SECONDS = 0.1


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        # Looked up at each call: a progress bar puts its own stream there.
        print(level + printable(record.getMessage()), file=sys.stderr, flush=True)


def set_up() -> None:
    """Log to stderr, and keep compiled programs on disk."""
    keep_compiled_programs()
    if not any(isinstance(handler, _Stderr) for handler in log.handlers):
        log.addHandler(_Stderr())
    log.setLevel(logging.INFO)
    log.propagate = False


def keep_compiled_programs() -> None:
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        jax.config.update("jax_compilation_cache_dir", str(cache_root() / "programs"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _COMPILATION_CACHE_SECONDS)


def say(text: str) -> None:
    """Print a result, whatever its names hold and whatever the terminal can encode."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def say_shard_is_cached(shard: tuple[int, int]) -> None:
    say(f"Cached shard {shard[0]} of {shard[1]}. When all are done, run this without --shard")


def main_module() -> str:
    """What `python -m` was given, or nothing."""
    return getattr(sys.modules["__main__"].__spec__, "name", "").removesuffix(".__main__")


def run(command: Callable[..., int | None], arguments: Sequence[str] | None, **options: Any) -> int:
    """Call `command` with parsed arguments, and give the exit status."""
    set_up()
    options.setdefault("prog", f"python -m {main_module()}" if main_module() else None)
    config = (tyro.conf.FlagCreatePairsOff, tyro.conf.OmitArgPrefixes)
    try:
        return tyro.cli(command, args=arguments, config=config, **options) or 0
    except InputError as error:
        log.error("%s", error)
        return WRONG_INPUT
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        log.error("%s", f"{error.filename}: {error.strerror}" if error.filename else error)
        return FAILURE
    except KeyboardInterrupt as interruption:
        log.info("%s", str(interruption) or "Interrupted; the same command reuses finished work")
        return 128 + getattr(interruption, "signal_number", signal.SIGINT)
