"""What every command and experiment does around its work: set-up, and reporting failure."""

from __future__ import annotations

import logging
import os
import shlex
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Any

import tyro

from spp_jax.cache.files import PROGRAMS
from spp_jax.cache.limit import cache_root, one_command
from spp_jax.cli.help_text import asks_for_help, for_help
from spp_jax.cli.hosts import tell_waiting_hosts
from spp_jax.errors import InputError
from spp_jax.progress import log, printable, system_failure
from spp_jax.signals import handling, interrupt

FAILURE, WRONG_INPUT = 1, 2
_COMPILATION_CACHE_SECONDS = 0.1


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        # Indented, so that a newline in a name cannot start what looks like another message.
        text = printable(record.getMessage()).replace("\n", "\n  ")
        # Looked up at each call: a progress bar puts its own stream there.
        print(level + text, file=sys.stderr, flush=True)


def set_up() -> None:
    """Log to stderr, and keep compiled programs on disk."""
    keep_compiled_programs()
    if not any(isinstance(handler, _Stderr) for handler in log.handlers):
        log.addHandler(_Stderr())
    log.setLevel(logging.INFO)
    log.propagate = False


def keep_compiled_programs() -> None:
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    settings = {
        "jax_compilation_cache_dir": str(cache_root() / PROGRAMS),
        "jax_persistent_cache_min_compile_time_secs": _COMPILATION_CACHE_SECONDS,
    }
    for name, value in settings.items():
        if jax := sys.modules.get("jax"):
            jax.config.update(name, value)
        else:  # JAX reads these when it is imported, which many commands never do.
            os.environ[name.upper()] = str(value)


def say(text: str) -> None:
    """Print a result, whatever the terminal can encode. Put the names in it through `one_line`."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _drop_stdout() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_and_go_on(text: str) -> None:
    """`say`, for a command that has files to finish even if its reader has seen enough."""
    try:
        say(text)
    except BrokenPipeError:
        _drop_stdout()


def say_shard_is_cached(shard: tuple[int, int]) -> None:
    say(f"Cached shard {shard[0]} of {shard[1]}. When all are done, run this without --shard")


def main_module() -> str:
    """What `python -m` was given, or nothing."""
    return getattr(sys.modules["__main__"].__spec__, "name", "").removesuffix(".__main__")


def _refusal_behind(error: BaseException | None) -> str | None:
    """The message of a config that refused its values while the parser was making it."""
    if error is None or isinstance(error, InputError):
        return None if error is None else str(error)
    return _refusal_behind(error.__context__)


def _call(
    command: Callable[..., int | None], arguments: Sequence[str], options: dict[str, Any]
) -> int:
    config = (tyro.conf.FlagCreatePairsOff, tyro.conf.OmitArgPrefixes)
    try:
        if asks_for_help(arguments):
            tyro.cli(for_help(command), args=arguments, config=config, **options)  # It exits.
        with one_command():
            return tyro.cli(command, args=arguments, config=config, **options) or 0
    except InputError as error:
        log.error("%s", error)
        tell_waiting_hosts(arguments, str(error))
        return WRONG_INPUT
    except SystemExit as stop:  # The parser has printed its help or its complaint.
        if stop.code:
            unparsed = f"its arguments were refused: {shlex.join(arguments)}"
            tell_waiting_hosts(arguments, _refusal_behind(stop) or unparsed)
        raise


def run(
    command: Callable[..., int | None],
    arguments: Sequence[str] | None,
    *,
    resumes: bool = True,
    **options: Any,
) -> int:
    """Call `command` with parsed arguments, and give the exit status."""
    set_up()
    options.setdefault("prog", f"python -m {main_module()}" if main_module() else None)
    try:
        with handling(interrupt, signal.SIGTERM):
            return _call(command, sys.argv[1:] if arguments is None else arguments, options)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        _drop_stdout()
        return 0
    except OSError as error:
        log.error("%s", system_failure(error))
        return FAILURE
    except KeyboardInterrupt as interruption:
        advice = "; the same command reuses finished work" if resumes else ""
        log.info("%s", str(interruption) or f"Interrupted{advice}")
        return 128 + getattr(interruption, "signal_number", signal.SIGINT)
