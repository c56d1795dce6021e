import os
import re
import shutil
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from safetensors.numpy import save_file

import spp_jax
from spp_jax import InputError
from spp_jax.models import finding, names
from spp_jax.models.finding import find_model
from spp_jax.models.pretrained import converting, kept
from spp_jax.models.pretrained.hub import Address
from spp_jax.models.storage.bundle import Bundle
from tests.models.repositories import TIMM_CONFIG, tiny_state, write_json, write_repository
from tests.samples import FIXTURES

INDEX = "model.safetensors.index.json"


def content_of(name):
    return tuple(find_model(name)[1])


@pytest.fixture
def folder(tmp_path):
    return write_repository(tmp_path / "folder")


def test_the_short_names_are_typed_and_pinned():
    assert get_args(names.NetworkName) == tuple(names.ON_THE_HUB)
    assert get_args(names.ShippedName) == names.SHIPPED
    revisions = {name: Address.parse(at).revision for name, at in names.ON_THE_HUB.items()}
    unpinned = [name for name, at in revisions.items() if not re.fullmatch("[0-9a-f]{40}", at)]
    assert unpinned == ["efficientnet-lite2"]


def test_a_folder_gives_a_network_with_its_config_s_classes_and_preprocessing(folder):
    network = spp_jax.load(folder)
    assert (network.classes, network.preprocessing.input_size) == (("cat", "dog"), 32)
    assert_allclose(network.preprocessing.mean, [51, 102, 153])
    assert_equal(np.asarray(network.head.output.kernel[...]), tiny_state()["fc.weight"].T)


def test_shards_and_a_file_of_any_name_give_the_same_network(folder, tmp_path):
    expected = content_of(folder)
    assert_equal(content_of(write_repository(tmp_path / "sharded", shards=3)), expected)
    assert_equal(content_of(folder / "model.safetensors"), expected)
    renamed = (folder / "model.safetensors").rename(folder / "best.safetensors")
    assert_equal(content_of(folder), expected)
    description, arrays = content_of(renamed)  # The config beside it could be another's.
    assert description["network"]["classes"] == ["0", "1"]
    assert_equal(arrays, expected[1])


def test_pytorch_s_file_is_read_where_there_is_no_safetensors_one(folder):
    expected = content_of(folder)
    shutil.copy(FIXTURES.with_name("pytorch") / "module.pth", folder / "pytorch_model.bin")
    assert_equal(content_of(folder), expected)
    (folder / "model.safetensors").unlink()
    with pytest.raises(InputError, match=r"pytorch_model\.bin cannot be read: it refers to"):
        find_model(folder)


def test_half_precision_and_a_wrapper_s_prefixes_are_undone(folder):
    _, expected = content_of(folder)
    state = {f"module._orig_mod.{k}": v.astype(np.float16) for k, v in tiny_state().items()}
    save_file(state, folder / "model.safetensors")
    for name, array in content_of(folder)[1].items():
        assert_allclose(array, expected[name], atol=5e-3, strict=True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"config.json": "{"}, r"config\.json is not JSON"),
        ({"config.json": "[]"}, "must hold a JSON object"),
        ({"config.json": '{"model_type": "vit"}'}, "unknown architecture.*Those known"),
        ({"model-1.safetensors": None}, r"model-1\.safetensors cannot be read"),
        ({INDEX: "{}"}, "no weight_map"),
        ({INDEX: '{"weight_map": {"a": "../b.safetensors"}}'}, "not a shard in its own folder"),
        ({INDEX: None}, "several files of weights"),
        (dict.fromkeys([INDEX, "model-0.safetensors", "model-1.safetensors"]), "but no weights"),
        ({INDEX: None, "config.json": None}, "not a saved model.*Nor has it"),
    ],
)
def test_a_wrong_folder_is_refused_with_its_fault(tmp_path, changes, cause):
    folder = write_repository(tmp_path / "folder", shards=2)
    for name, text in changes.items():
        (folder / name).unlink()
        if text:
            (folder / name).write_text(text, "utf-8")
    with pytest.raises(InputError, match=cause):
        find_model(folder)


def test_an_absent_model_lists_the_names_and_suggests_the_hub_s_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("microsoft/resnet-50", "https://huggingface.co/microsoft/resnet-50"):
        with pytest.raises(InputError, match=r"no such model.*resnet18.*hf:microsoft/resnet-50"):
            find_model(name)
    (tmp_path / "runs").mkdir()
    for name in ("runs/typo", Path("resnet18")):
        with pytest.raises(InputError, match="hf:OWNER/NAME"):
            find_model(name)


@pytest.fixture
def named(tmp_path, monkeypatch):
    """In an empty folder, where every short name gives a model of the kind "named"."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(finding, "_read_named", lambda name: Bundle({"kind": "named"}, {}))
    return lambda name: find_model(name)[1].description["kind"]


@pytest.mark.parametrize("inside", ["", "model"])
def test_a_saved_model_is_not_hidden_by_a_later_short_name(named, caplog, inside):
    shutil.copytree(FIXTURES / "classifier", Path("resnet18", inside))
    assert named("resnet18") == "classifier"
    assert f"for the pretrained one, write {names.ON_THE_HUB['resnet18']}" in caplog.text


def test_otherwise_a_short_name_comes_before_a_folder(named, caplog):
    Path("resnet50", "model").mkdir(parents=True)
    assert (named("resnet50"), caplog.text) == ("named", "")
    shutil.copytree(FIXTURES / "detector", "sppnet-voc")
    write_repository(Path("resnet18"))
    for name, kind in (("sppnet-voc", "detector"), ("resnet18", "network")):
        assert (named(name), named(f"./{name}"), named(Path(name))) == ("named", kind, kind)
        assert f"write ./{name}" in caplog.text


@pytest.fixture
def readings(cache, monkeypatch):
    """Lists each reading of weights, with even the smallest kept in the cache."""
    calls, read = [], converting.read_weights
    monkeypatch.setattr(kept, "_KEPT_FROM_BYTES", 0)
    monkeypatch.setattr(converting, "read_weights", lambda at: calls.append(at) or read(at))
    return calls


def test_weights_are_converted_again_only_if_they_or_their_config_change(folder, readings):
    first = content_of(folder)
    assert_equal(content_of(folder), first)
    assert len(readings) == 1
    write_json(folder / "config.json", TIMM_CONFIG | {"label_names": ["a", "b"]})
    assert content_of(folder)[0]["network"]["classes"] == ["a", "b"]
    before = (weights := folder / "model.safetensors").stat()
    write_repository(folder, seed=1)
    os.utime(weights, ns=(before.st_atime_ns, before.st_mtime_ns + 10**9))
    assert_equal(content_of(folder)[1]["network.head.output.bias"], tiny_state(1)["fc.bias"])


def test_a_damaged_conversion_is_rebuilt(folder, readings, cache, caplog):
    expected = content_of(folder)
    (entry,) = cache.glob("weights/*/*/*.npz")
    values = expected[1]["network.head.output.bias"].tobytes()
    entry.write_bytes(entry.read_bytes().replace(values, bytes(len(values))))
    assert_equal(content_of(folder), expected)
    assert "is damaged, and will be rebuilt" in caplog.text


def test_a_cache_that_cannot_be_written_costs_only_time(folder, readings, cache, caplog):
    cache.write_bytes(b"")
    assert_equal(content_of(folder), content_of(folder))
    assert len(readings) == 2
