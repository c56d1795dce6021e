"""The branches for Windows, run here with the calls that it lacks taken away."""

import ctypes
import errno
import os
import platform
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pytest

from spp_jax import atomic, signals
from spp_jax.cache import leases, limit, programs
from spp_jax.cache.arrays import ArrayCache
from spp_jax.classify.training import interruption
from spp_jax.classify.training.memory import compile_and_release
from spp_jax.cli.process import keep_freed_memory
from spp_jax.data.streaming import workers
from spp_jax.parallel import core_count

NEW_GROUP = 0x200


class WindowsSys:
    """For our modules only, since libraries would look for the rest of Windows."""

    platform = "win32"

    def __getattr__(self, name):
        return getattr(sys, name)


@pytest.fixture(autouse=True)
def _windows(monkeypatch):
    for module in (atomic, leases, programs, signals, workers):
        monkeypatch.setattr(module, "sys", WindowsSys())
    for module, name in [(signal, "pthread_sigmask"), (os, "getuid"), (os, "sched_getaffinity")]:
        monkeypatch.delattr(module, name, raising=False)
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(platform, "libc_ver", lambda: ("", ""))
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", NEW_GROUP, raising=False)


def test_the_c_library_is_left_alone(monkeypatch):
    opened = []
    monkeypatch.setattr(ctypes, "CDLL", opened.append)
    compile_and_release(jax.jit(abs), 1.0)
    keep_freed_memory()
    assert not opened
    assert core_count() == os.cpu_count()


def test_workers_start_out_of_reach_of_ctrl_c_and_a_dead_one_is_reported(monkeypatch):
    flags = []

    def start(*arguments, creationflags, **options):
        flags.append(creationflags)
        return subprocess.Popen(*arguments, **options)

    def write_to_the_dead(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(workers, "Popen", start)
    pool = workers.Workers(abs, 1)
    try:
        assert (pool(-3), flags) == (3, [NEW_GROUP])
        monkeypatch.setattr(workers, "_send", write_to_the_dead)
        with pytest.raises(OSError, match="fewer --workers"):
            pool(-3)
    finally:
        pool.close()


def test_a_slow_start_is_interrupted_without_killing_the_process(monkeypatch):
    monkeypatch.delattr(os, "kill")
    monkeypatch.setattr(interruption, "STARTING_GRACE_SECONDS", 0.05)
    with (
        pytest.raises(interruption.TrainingInterrupted, match="while starting"),
        interruption.deferred_signals() as stop,
        stop.starting(),
    ):
        signal.raise_signal(signal.SIGINT)
        for _ in range(1000):
            time.sleep(0.01)


@pytest.mark.parametrize("place", ["profile", "drive", "profile/junction"])
def test_programs_are_trusted_only_in_the_user_s_profile(tmp_path, monkeypatch, caplog, place):
    for name in ("profile", "drive"):
        (tmp_path / name).mkdir()
    (tmp_path / "profile/junction").symlink_to(tmp_path / "drive")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "profile")
    monkeypatch.setattr(programs, "_folders", lambda: [tmp_path / place / "programs"])
    made, x = [], np.ones(2, np.float32)
    for _ in range(2):
        program = programs.kept_program("minus", "", lambda: made.append(1) or (lambda x: -x), [x])
        assert program(x).tolist() == [-1, -1]
    is_trusted = place == "profile"
    assert len(made) == (1 if is_trusted else 2)
    assert ("every run compiles" in caplog.text) != is_trusted


def test_without_locks_a_running_command_still_keeps_its_entries(cache):
    store = ArrayCache.of("kind")
    store.put("key", {"x": np.arange(3)})
    assert limit.clear(cache) == 0
    limit.end_tenancy()
    assert limit.clear(cache) > 0


@pytest.mark.parametrize(("refusals", "content"), [(2, "new"), (99, "old")])
def test_a_move_waits_a_little_for_whoever_has_the_file_open(
    tmp_path, monkeypatch, refusals, content
):
    (path := tmp_path / "file").write_text("old")
    waits, replace = [], Path.replace

    def replace_unless_open(source, target):
        if len(waits) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(time, "sleep", waits.append)
    monkeypatch.setattr(Path, "replace", replace_unless_open)
    with pytest.raises(PermissionError) if content == "old" else nullcontext():
        atomic.write_text(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == [content]
