import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spp_jax.detect.learned import devices


def test_the_descent_does_not_depend_on_the_number_of_devices(tmp_path, cache):
    command = [sys.executable, "-m", "tests.detect.on_devices", tmp_path]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True, timeout=900)
    with np.load(tmp_path / "1.npz") as alone, np.load(tmp_path / "3.npz") as together:
        assert (alone["devices"], together["devices"]) == (1, 2)
        assert np.abs(alone["trained.head.0.input.bias"]).min() > 0 and alone["losses"].min() > 0
        for name in alone.keys() - {"devices"}:
            assert_allclose(together[name], alone[name], rtol=1e-3, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(("count", "size", "used"), [(8, 8, 8), (8, 4, 4), (6, 8, 4), (1, 8, 1)])
def test_accelerators_share_a_batch_with_no_padding(monkeypatch, count, size, used):
    monkeypatch.setattr(devices, "local_devices", lambda: range(count))
    monkeypatch.setattr(devices, "is_on_cpu", lambda: False)
    team = devices.Team.for_batches_of(size)
    assert (len(team.devices), team.mosaics_per_call) == (used, size)
    assert [devices.padded_count(n) for n in (1, 2, 3, 8, 9, 16)] == [1, 2, 4, 8, 16, 16]
