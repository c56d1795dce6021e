import json

import numpy as np
import pytest
from matplotlib.cbook import get_sample_data
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import spp_jax
from spp_jax import InputError, detect
from spp_jax.data import open_dataset
from spp_jax.loading import load_network
from spp_jax.models.pretrained import lite
from spp_jax.models.pretrained.shipped import read_shipped, shipped_file, write_shipped
from spp_jax.models.storage.bundle import Bundle
from spp_jax.ops.boxes import box_iou
from tests.samples import noise

FILE = shipped_file("sppnet-voc")
PORTRAIT = get_sample_data("grace_hopper.jpg", asfileobj=False)
PERSON = np.array([[40, 15, 512, 600]])


def test_sppnet_voc_finds_the_person_in_a_portrait(spp, tmp_path):
    drawn = tmp_path / "drawn.png"
    status, printed, _ = spp("detect", "sppnet-voc", PORTRAIT, "--json", "--draw", drawn)
    assert drawn.is_file()
    best = json.loads(printed)["detections"][0]
    assert (status, best["label"]) == (0, "person")
    assert box_iou(np.array([best["box"]]), PERSON)[0, 0] > 0.7


def test_sppnet_voc_accurate_takes_dinov2_from_the_hub_and_finds_that_person(hub):
    hub("facebook/dinov2-small")
    with np.load(shipped_file("sppnet-voc-accurate")) as stored:
        assert not [name for name in stored if "transformer" in name]
    best = next(iter(spp_jax.load("sppnet-voc-accurate").predict(PORTRAIT)))
    assert best.class_name == "person"
    assert box_iou(np.array([best.xyxy]), PERSON)[0, 0] > 0.7


def test_sppnet_voc_scores_well_on_photographs_that_it_has_not_seen(real_data):
    dataset = open_dataset(real_data / "voc2007", "detection")
    examples = [each for each in dataset.split("val")[:30] if is_usual(each)]
    found, _ = detect.detect_all([spp_jax.load("sppnet-voc")], examples, dataset.classes)
    assert detect.score_detections(found, examples, dataset.classes).mean > 0.6


def is_usual(example):
    """Of one shape, which needs one program."""
    with Image.open(example.image) as image:
        return image.size == (500, 375)


def test_the_file_is_small_and_needs_no_other_weights(monkeypatch):
    assert FILE.stat().st_size < 10_000_000
    stem = spp_jax.load("efficientnet-lite0").backbone.stem.kernel[...]
    monkeypatch.setattr(lite, "installed_file", lambda name: None)
    assert_allclose(load_network("sppnet-voc").backbone.stem.kernel[...], stem, rtol=1e-5)


def test_packing_loses_only_precision_and_a_damaged_file_is_named(tmp_path):
    arrays = {"small": noise(9), "large": noise(80, 80), "beyond float16": 1e6 * noise(80, 80)}
    write_shipped(path := tmp_path / "model.npz", Bundle({"kind": "detector"}, arrays))
    description, again = read_shipped(path)
    assert (description, again.keys()) == ({"kind": "detector"}, arrays.keys())
    for name, array in arrays.items():
        expected = array.astype(np.float16) if name == "large" else array
        assert_array_equal(again[name], expected.astype(np.float32), strict=True)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(InputError, match=r"model\.npz is missing or damaged"):
        read_shipped(path)
