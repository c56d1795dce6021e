import csv

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spp_jax
from spp_jax.classify import predict
from spp_jax.data.streaming.buckets import pad_to
from spp_jax.models.backbones.efficientnet import VARIANTS
from spp_jax.models.finding import find_model
from spp_jax.models.pretrained import lite as pretrained
from spp_jax.models.pretrained.families import convert
from tests.models import timm_layout
from tests.samples import FIXTURES, photo


@pytest.fixture(scope="module")
def lite0():
    return spp_jax.load("efficientnet-lite0")


def test_logits_match_pytorch_s(lite0, real_data):
    with np.load(real_data / "imagenet-sample" / "lite0-reference.npz") as reference:
        logits = jax.jit(lambda network, x: network(x)["logits"])(lite0, reference["crops"])
        assert_allclose(logits, reference["logits"], atol=1e-3)


def test_predictions_from_files_match_pytorch_s(lite0, real_data):
    folder = real_data / "imagenet-sample"
    _, *rows = csv.reader((folder / "labels.csv").read_text().splitlines())
    best = predict(lite0, [next(folder.rglob(row[0])) for row in rows]).argmax(axis=1)
    assert (best == [int(row[-1]) for row in rows]).sum() >= len(rows) - 1


def test_lite2_knows_imagenet_at_least_as_well_as_lite0(real_data, tmp_path):
    folder = real_data / "imagenet-sample"
    _, *rows = csv.reader((folder / "labels.csv").read_text().splitlines())
    rows = rows[::4]
    spp_jax.load("efficientnet-lite2").save(tmp_path / "model")
    scores = predict(spp_jax.load(tmp_path / "model"), [folder / row[0] for row in rows])
    truth, lite0_s = np.array([[int(row[1]), int(row[-1])] for row in rows]).T
    assert (scores.argmax(axis=1) == truth).sum() >= (lite0_s == truth).sum() - 1


def test_a_padded_image_of_odd_size_gives_what_it_gives_alone(lite0):
    run, image = jax.jit(lambda network, *x: network(*x)["logits"]), photo(67, 101)
    padded = run(lite0, pad_to(image, (96, 128))[None], np.array([[67, 101]]))
    assert_allclose(padded, run(lite0, image[None]), atol=1e-3)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_weights_are_described_at_the_size_that_the_layers_are_padded_for(name):
    described = pretrained.read_installed(name).description["network"]
    assert described["preprocessing"]["input_size"] == VARIANTS[name].input_size


@pytest.mark.parametrize(("variant", "shape"), [("lite0", "square"), ("lite2", "oblong")])
def test_a_folder_in_timm_s_layout_gives_what_timm_does(tmp_path, variant, shape):
    network = spp_jax.load(timm_layout.write_timm_folder(tmp_path / "folder", variant))
    image = timm_layout.images_for(variant)[shape]
    logits = jax.jit(lambda network, x: network(x)["logits"])(network, image[None])
    with np.load(FIXTURES.with_name("pytorch") / "lite.npz") as reference:
        assert_allclose(logits[0], reference[f"{variant}-{shape}"], atol=1e-3)


def test_timm_s_file_alone_is_taken_for_the_tf_variant_with_a_warning(tmp_path, caplog):
    folder = timm_layout.write_timm_folder(tmp_path / "folder", "lite0")
    _, described = find_model(folder)
    assert not caplog.text
    _, alone = find_model((folder / "model.safetensors").rename(tmp_path / "lite.safetensors"))
    assert "taken for timm's tf_efficientnet_lite0" in caplog.text
    assert alone.description == described.description


def test_another_efficientnet_is_refused():
    state = timm_layout.timm_state("lite0")
    shorter = {name: array for name, array in state.items() if not name.startswith("blocks.5.3.")}
    excited = state | {"blocks.0.0.se.conv_reduce.weight": np.ones((8, 32, 1, 1))}
    other = {"architecture": "efficientnet_lite0"}
    for arrays, config, cause in (
        (shorter, {}, "15 blocks"),
        (excited, {}, "conv_reduce"),
        (state, other, "names 'efficientnet_lite0'"),
    ):
        with pytest.raises(spp_jax.InputError, match=f"{cause}.*known are.*Lite0 and Lite2"):
            convert(arrays, config, {})


def test_other_weights_are_refused(monkeypatch):
    monkeypatch.setitem(pretrained._SHA256, "efficientnet-lite0", "57934424" + "0" * 56)
    with pytest.raises(spp_jax.InputError, match="SHA-256"):
        spp_jax.load("efficientnet-lite0")
