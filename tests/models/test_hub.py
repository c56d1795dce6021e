import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import huggingface_hub
import pytest
from huggingface_hub import constants
from matplotlib.cbook import get_sample_data
from numpy.testing import assert_equal

from spp_jax import InputError
from spp_jax.models.finding import find_model
from spp_jax.models.names import ON_THE_HUB
from spp_jax.models.pretrained import lite
from spp_jax.models.pretrained.hub import Address
from tests.models.repositories import COMMIT, serving, write_json, write_repository
from tests.models.timm_layout import write_timm_folder

TRANSFORMERS_CONFIG = {"model_type": "resnet"}


def point_at(monkeypatch, port):
    endpoint = f"http://127.0.0.1:{port}"
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A hub of our own, with an empty cache, and neither of the Lite packages."""
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub-cache"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(lite, "_package", lambda name: "no-such-package")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    huggingface_hub.close_session()  # A session reads the proxies when it starts.
    with serving(tmp_path / "served") as server:
        point_at(monkeypatch, server.server_port)
        yield server
    huggingface_hub.close_session()


def downloaded(server):
    return sorted(name for method, _, _, name in server.asked if method == "GET" and name)


def content_of(name):
    return tuple(find_model(name)[1])


@pytest.mark.parametrize("revision", ["", f"@{COMMIT}", "@refs/pr/1"])
def test_only_configs_and_weights_are_downloaded_and_only_once(server, revision):
    folder = write_repository(server.root / "someone" / "net")
    for other in ("pytorch_model.bin", "modeling.py"):
        (folder / other).write_text("not wanted", "utf-8")
    assert_equal(content_of(f"hf:someone/net{revision}"), content_of(folder))
    assert downloaded(server) == ["config.json", "model.safetensors"]
    server.asked.clear()
    assert_equal(content_of(f"hf:someone/net{revision}"), content_of(folder))
    assert not server.asked


def test_a_cache_that_lacks_a_shard_or_the_preprocessing_is_completed(server):
    folder = write_repository(server.root / "someone" / "net", TRANSFORMERS_CONFIG, shards=2)
    write_json(folder / "preprocessor_config.json", {"image_mean": [0, 0, 1]})
    description, _ = expected = content_of("hf:someone/net")
    assert description["network"]["preprocessing"]["mean"] == [0, 0, 255]
    for name in ("model-1.safetensors", "preprocessor_config.json"):
        (Address.parse("hf:someone/net").snapshot / name).unlink()
        assert_equal(content_of("hf:someone/net"), expected)


def test_a_repository_with_no_preprocessing_is_not_asked_for_it_again(server):
    write_repository(server.root / "someone" / "net", TRANSFORMERS_CONFIG)
    find_model("hf:someone/net")
    server.asked.clear()
    find_model("hf:someone/net")
    assert not server.asked


def test_an_unknown_architecture_is_refused_before_its_weights_are_downloaded(server):
    write_repository(server.root / "someone" / "net", {"model_type": "vit"})
    with pytest.raises(InputError, match=r"hf:someone/net cannot be opened.*'vit'.*ResNet.*DINOv2"):
        find_model("hf:someone/net")
    assert downloaded(server) == ["config.json"]


@pytest.mark.parametrize(
    ("name", "removed", "cause"),
    [
        ("someone/other", None, "no repository someone/other"),
        ("someone/net@v2", None, "no revision v2"),
        ("someone/net", "config.json", "has no config.json"),
        ("someone/net", "model.safetensors.index.json", "neither model.safetensors nor"),
        ("someone/net", "model-1.safetensors", "lacks model-1.safetensors"),
        *((name, None, "must have the form") for name in ("net", "a/b/c", "a/b@", "a/b@../c", "")),
    ],
)
def test_what_the_hub_lacks_is_named(server, name, removed, cause):
    folder = write_repository(server.root / "someone" / "net", shards=2)
    if removed:
        (folder / removed).unlink()
    with pytest.raises(InputError, match=cause):
        find_model(f"hf:{name}")


def test_a_damaged_download_says_what_to_delete(server):
    folder = write_repository(server.root / "someone" / "net")
    find_model("hf:someone/net")
    (Address.parse("hf:someone/net").snapshot / "model.safetensors").write_bytes(b"")
    with pytest.raises(InputError, match="it is empty") as refusal:
        find_model("hf:someone/net")
    shutil.rmtree(str(refusal.value).rpartition("delete ")[2])
    assert_equal(content_of("hf:someone/net"), content_of(folder))


@pytest.mark.parametrize("name", ["resnet18", "efficientnet-lite2"])
@pytest.mark.parametrize("cause", ["HF_HUB_OFFLINE is set", "the download failed"])
def test_with_no_network_one_message_says_what_to_put_where(spp, server, monkeypatch, name, cause):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", "OFFLINE" in cause)
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("it waits to try again"))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        point_at(monkeypatch, deaf.getsockname()[1])
        status, _, said = spp("classify", name, get_sample_data("grace_hopper.jpg", False))
        assert (status, len(said.splitlines())) == (2, 1)
        assert cause in said and "config.json, model.safetensors" in said
        assert f"https://huggingface.co/{Address.parse(ON_THE_HUB[name]).repository}/tree/" in said
        folder = write_repository(Path(re.search("Put them in (.*?), or", said)[1]))
        assert_equal(content_of(name), content_of(folder))


def test_lite0_comes_from_timm_s_repository_unless_its_package_is_installed(tmp_path, request):
    folder = write_timm_folder(tmp_path / "served/timm/tf_efficientnet_lite0.in1k", "lite0")
    packaged, arrays = content_of("efficientnet-lite0")
    server = request.getfixturevalue("server")
    fetched, fetched_arrays = content_of("efficientnet-lite0")
    assert {revision for _, _, revision, name in server.asked if name} == {
        "e074755b39c3cd8ca77d917a7cfb62e70da6bf88"
    }
    assert_equal(fetched_arrays, arrays)
    assert fetched == content_of(folder)[0]
    means = [each["network"]["preprocessing"]["mean"][0] for each in (packaged, fetched)]
    assert means == [127, 127.5]


def test_a_warm_start_imports_no_client(server):
    write_repository(server.root / "someone" / "net")
    find_model("hf:someone/net")
    code = "import sys, spp_jax.loading; print('jax' in sys.modules); "
    code += "spp_jax.loading._read('hf:someone/net'); print(*sys.modules)"
    settings = {"HF_HUB_CACHE": constants.HF_HUB_CACHE, "HF_ENDPOINT": constants.ENDPOINT}
    shown = subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)
    had_jax, *modules = shown.decode().split()
    assert had_jax == "False"
    assert not {"flax", "httpx", "httpx2", "huggingface_hub.file_download"} & set(modules)


def test_a_short_name_classifies_a_photograph_with_the_real_hub_s_weights(hub, spp):
    hub("timm/resnet18.a1_in1k")
    status, printed, _ = spp(
        "classify", "resnet18", get_sample_data("grace_hopper.jpg", False), "--json"
    )
    assert status == 0
    assert "military uniform" in [each["label"] for each in json.loads(printed)["predictions"]]


def test_a_commit_s_first_digits_find_it_in_the_cache(server):
    (whole := Address("a/b", "1234567" + "0" * 33).snapshot).mkdir(parents=True)
    assert Address("a/b", "1234567").snapshot == whole != Address("a/b", "1234568").snapshot
