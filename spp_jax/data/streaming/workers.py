"""Processes that run one function for as long as a training lasts.

The pools of `multiprocessing` die of the SIGTERM that a scheduler sends to every process of a job,
and take their parent with them. These workers never receive it, nor Ctrl-C. They end when their
parent closes them, or dies.
"""

from __future__ import annotations

import logging
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from logging.handlers import QueueHandler
from queue import SimpleQueue
from subprocess import PIPE, Popen
from typing import IO, Generic, TypeVar

import cloudpickle

from spp_jax.progress import log, warn_once

Task = TypeVar("Task")
Result = TypeVar("Result")
# The other end has gone. Windows reports that as EINVAL, which is no BrokenPipeError.
_CUT_OFF = (OSError, EOFError, pickle.UnpicklingError)


def _start() -> Popen[bytes]:
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    if sys.platform == "win32":
        # Ctrl-C does not reach a new group.
        group = subprocess.CREATE_NEW_PROCESS_GROUP
        return Popen(command, stdin=PIPE, stdout=PIPE, env=environment, creationflags=group)
    # A child inherits the mask, so there is no moment at which a signal could reach it.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        return Popen(command, stdin=PIPE, stdout=PIPE, env=environment)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


class Workers(Generic[Task, Result]):
    """`function`, run in whichever of `count` processes is idle. Call it from as many threads."""

    def __init__(self, function: Callable[[Task], Result], count: int) -> None:
        self._function = cloudpickle.dumps(function)
        self._processes = [_start() for _ in range(count)]
        self._without_function = set(self._processes)
        self._idle: SimpleQueue[Popen[bytes]] = SimpleQueue()
        for process in self._processes:
            self._idle.put(process)

    def __call__(self, task: Task) -> Result:
        process = self._idle.get()
        assert process.stdin
        assert process.stdout
        try:
            if process in self._without_function:
                self._without_function.remove(process)
                process.stdin.write(self._function)
            _send(process.stdin, task)
            result, error, warnings = pickle.load(process.stdout)
        except _CUT_OFF as cause:
            process.kill()
            raise OSError(
                f"a process that decodes images ended with status {process.wait()}. If memory "
                "ran out, use fewer --workers; the same command resumes"
            ) from cause
        finally:
            self._idle.put(process)
        for warning in warnings:
            warn_once(warning)
        if error:
            raise error
        return result

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            with suppress(OSError), process:  # Closes its pipes, and waits for it.
                pass


def serve() -> None:
    """A worker's life: read the function, then answer tasks until the parent is gone."""
    tasks, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not be taken for an answer.
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    log.addHandler(QueueHandler(records))
    log.propagate = False
    with suppress(*_CUT_OFF):
        function = pickle.load(tasks)
        while True:
            task, result, error = pickle.load(tasks), None, None
            try:
                result = function(task)
            except Exception as raised:  # The parent raises it.
                error = raised
            warnings = [records.get().getMessage() for _ in range(records.qsize())]
            _send(answers, (result, error, warnings))
    os._exit(0)  # An ordinary exit would flush to the broken pipe, and complain.
