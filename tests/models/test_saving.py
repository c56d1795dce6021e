import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import spp_jax
from spp_jax import InputError
from spp_jax.models.storage import bundle
from spp_jax.models.storage.array_folder import read_arrays
from spp_jax.models.storage.saving import network_digest
from tests.fixtures.make import outputs_of
from tests.samples import FIXTURES, noise, tiny_network


@pytest.fixture
def saved(tmp_path):
    tiny_network().save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("model", sorted(FIXTURES.parent.glob("format*/*/model.json")))
def test_models_of_every_format_still_open_and_answer_the_same(model):
    expected = json.loads((model.parents[1] / "outputs.json").read_text())[model.parent.name]
    assert_allclose(outputs_of(spp_jax.load(model.parent)), expected, atol=5e-3, rtol=5e-3)


def test_a_moved_model_loads_from_a_relative_path(saved, monkeypatch):
    shutil.move(saved, saved.with_name("ünï code"))
    monkeypatch.chdir(saved.parent)
    assert network_digest(spp_jax.load("ünï code")) == network_digest(tiny_network())


ARRAYS = {
    "a": noise(70, 9)[::-1],
    "a.0": np.float32(2.5)[...],
    "a.zeros": np.zeros((2, 3), np.int32),
    "a.flags": np.array([True, False]),
    "a.brain": np.arange(3).astype(jnp.bfloat16),
}


def assert_are_the_arrays(found):
    assert found.keys() == ARRAYS.keys()
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_orbax_reads_what_we_write(tmp_path):
    bundle.write_bundle(path := tmp_path / "50% #1?", bundle.Bundle({}, ARRAYS))
    assert_are_the_arrays(bundle.read_bundle(path).arrays)
    with ocp.PyTreeCheckpointer() as checkpointer:
        assert_are_the_arrays(checkpointer.restore(path / "arrays"))


@pytest.mark.parametrize("layout", [{}, {"use_zarr3": True}, {"use_ocdbt": False}])
def test_we_read_what_orbax_writes(tmp_path, layout):
    with ocp.Checkpointer(ocp.PyTreeCheckpointHandler(**layout)) as checkpointer:
        checkpointer.save(tmp_path / "arrays", ARRAYS)
    assert_are_the_arrays(read_arrays(tmp_path / "arrays"))


def test_nothing_is_overwritten_without_asking(saved):
    with pytest.raises(InputError, match="--overwrite"):
        tiny_network(seed=1).save(saved)
    with pytest.raises(InputError, match="not a model"):
        tiny_network().save(saved.parent, overwrite=True)
    tiny_network(seed=1).save(saved, overwrite=True)
    assert network_digest(spp_jax.load(saved)) == network_digest(tiny_network(seed=1))


def test_overwriting_never_deletes_what_the_user_put_beside_a_model(saved):
    (saved / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        tiny_network(seed=1).save(saved, overwrite=True)
    assert (saved / "notes.txt").read_text() == "mine"


def test_a_crash_between_the_two_renames_leaves_the_old_model(saved):
    saved.rename(saved.with_name(".model.previous"))
    assert spp_jax.load(saved).classes == tiny_network().classes


# Several times, because a write that outlived a failed save would only sometimes show.
SAVING_ON_A_FULL_DISK = """
import resource, sys
from tests.samples import tiny_network
network = tiny_network(seed=1)
resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))
for _ in range(5):
    try:
        network.save(sys.argv[1], overwrite=True)
    except OSError as error:
        print(error.strerror, error.filename)
"""


def test_a_full_disk_loses_nothing_and_is_reported_once(saved):
    command = [sys.executable, "-Bc", SAVING_ON_A_FULL_DISK, saved]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert child.stdout.splitlines() == [f"could not be saved (File too large) {saved}"] * 5
    assert not child.stderr
    assert network_digest(spp_jax.load(saved)) == network_digest(tiny_network())
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade"),
        ({"network": {}}, "damaged"),
        ({"checksums": {"gone": 0}}, "gone is missing"),
    ],
)
def test_a_changed_description_is_explained(saved, change, message):
    file = saved / "model.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(InputError, match=message):
        spp_jax.load(saved)


def test_truncated_arrays_are_explained(saved):
    largest = max((p for p in saved.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    with pytest.raises(InputError, match="damaged"):
        spp_jax.load(saved)
