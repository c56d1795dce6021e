import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose

import spp_jax
from spp_jax import InputError
from spp_jax.models.storage import bundle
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


def test_arrays_are_read_as_orbax_reads_them(tmp_path):
    path = tmp_path / "50% #1?"
    arrays = {"a.0": np.float32(2.5)[...], "a.b": np.zeros((2, 3), np.int32), "a": noise(70, 9)}
    bundle.write_bundle(path, bundle.Bundle({}, arrays))
    with ocp.PyTreeCheckpointer() as checkpointer:
        expected = checkpointer.restore(path / "arrays")
    np.testing.assert_equal(found := bundle.read_bundle(path).arrays, expected)
    assert {k: v.dtype for k, v in found.items()} == {k: v.dtype for k, v in arrays.items()}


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


# Many times, because writes that outlive a failed save only sometimes bring its folder back.
SAVING_ON_A_FULL_DISK = """
import resource, sys
from tests.samples import tiny_network
network = tiny_network(seed=1)
resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))
for _ in range(20):
    try:
        network.save(sys.argv[1], overwrite=True)
    except OSError as error:
        print(error.strerror, error.filename)
"""


def test_a_full_disk_loses_nothing_and_is_reported_once(saved):
    command = [sys.executable, "-Bc", SAVING_ON_A_FULL_DISK, saved]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert child.stdout.splitlines() == [f"could not be saved (File too large) {saved}"] * 20
    assert "Traceback" not in child.stderr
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
