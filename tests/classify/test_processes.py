"""Training in real processes: killed, signalled, on several devices and on several hosts."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose

import spp_jax
from spp_jax.models.weights import weights_of
from tests.samples import class_folders

# SGD, because Adam and Muon would magnify the rounding differences between device counts.
FLAGS = "--width 0.02 --sizes 40 --levels 2 1 --batch-size 8 --recipe paper --checkpoint-seconds 0"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return class_folders(tmp_path_factory.mktemp("data"), 12)


def start(data, out, *flags, epochs=3, devices=1):
    command = [
        sys.executable,
        "-m",
        "spp_jax",
        "train",
        "--data",
        data,
        "--out",
        out,
        *FLAGS.split(),
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    arguments = [str(argument) for argument in (*command, "--epochs", epochs, *flags)]
    return subprocess.Popen(
        arguments, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True
    )


def finish(child, status=0):
    try:
        message = child.communicate(timeout=300)[1]
    finally:
        child.kill()
    assert child.returncode == status, message
    return message


def signal_when(child, folder, pattern, number):
    while not any(folder.glob(pattern)):
        assert child.poll() is None, finish(child)
        time.sleep(0.002)
    # A scheduler and a terminal signal every process. Workers must notice a kill by themselves,
    # or `finish` would wait for them to close its pipe.
    (os.kill if number == signal.SIGKILL else os.killpg)(child.pid, number)


def outcome(out):
    rows = [json.loads(line) for line in (out / "metrics.jsonl").read_text().splitlines()]
    return weights_of(spp_jax.load(out)), rows


def assert_same(outcome, expected, tolerance=0.0):
    for name, array in expected[0].items():
        assert_allclose(
            outcome[0][name], array, rtol=tolerance, atol=1e-4 * tolerance, err_msg=name
        )
    for row, expected_row in zip(outcome[1], expected[1], strict=True):
        assert row == pytest.approx(expected_row, rel=tolerance, abs=0)


@pytest.fixture(scope="module")
def uninterrupted(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    finish(start(data, out))
    return outcome(out)


def test_kills_and_signals_change_nothing(data, uninterrupted, tmp_path):
    for pattern, number, status, workers in [
        ("checkpoints", signal.SIGTERM, 143, 2),  # While the workers start.
        ("checkpoints/.epoch00001-batch00000002*.partial", signal.SIGKILL, -9, 0),  # Mid-save.
        ("checkpoints/epoch00002-batch00000002", signal.SIGINT, 130, 1),
        ("checkpoints/epoch00003-batch00000002", signal.SIGKILL, -9, 1),  # Mid-epoch.
    ]:
        child = start(data, tmp_path, "--workers", workers)
        signal_when(child, tmp_path, pattern, number)
        message = finish(child, status)
        assert "Traceback" not in message
        is_announced = "Saved a checkpoint" in message or "while starting" in message
        assert is_announced == (status > 0)
    assert "Resuming" in finish(start(data, tmp_path))
    assert_same(outcome(tmp_path), uninterrupted)


def host_flags():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [("--coordinator", address, "--num-processes", 2, "--process-id", i) for i in (0, 1)]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [(("--data", "absent"), "absent"), (("--learning-rate", 0), "--learning-rate")],
    ids=["after joining", "before joining"],
)
def test_one_host_s_refusal_stops_them_all(data, tmp_path, wrong, cause):
    first, second = host_flags()
    hosts = start(data, tmp_path, *first), start(data, tmp_path, *second, *wrong)
    messages = [finish(host, 2) for host in hosts]
    assert f"error: process 1: {cause}" in messages[0]
    assert cause in messages[1]
    assert "Traceback" not in "".join(messages)


def test_two_hosts_then_four_devices_match_one_device(data, uninterrupted, tmp_path):
    for host in [start(data, tmp_path, *flags, epochs=2) for flags in host_flags()]:
        finish(host)
    assert "Resuming after 2 epochs" in finish(start(data, tmp_path, devices=4))
    assert_same(outcome(tmp_path), uninterrupted, tolerance=1e-3)
