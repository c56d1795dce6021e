import ast
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
import onnx
import pytest
from PIL import Image

import spp_jax
from experiments.benchmarks.export import clients, plain_client
from experiments.benchmarks.export.files import cpu_session
from spp_jax.detect.learned.config import Framing
from spp_jax.errors import InputError
from spp_jax.export import export_onnx, writing
from spp_jax.export.opening import from_session
from spp_jax.export.programs import program_of
from spp_jax.export.session import Session
from spp_jax.ops.boxes import box_iou
from tests.samples import FIXTURES, class_folders, photo, scene, scene_folder, tinted

STORED = FIXTURES.with_name("format2")
WITHOUT = """
import json, sys
class Refusing:
    def find_spec(name, *_):
        assert name not in sys.argv[1].split(), name
sys.meta_path.insert(0, Refusing)
"""
COMMANDS = """
from spp_jax.cli.main import main
assert not any(map(main, json.loads(sys.argv[2])))
"""


@pytest.fixture(scope="module")
def detector():
    return spp_jax.load(STORED / "learned")


@pytest.fixture(scope="module")
def file(detector, tmp_path_factory):
    """In float. The scenes, which are 128x96, fill it but for two thin bars."""
    path = tmp_path_factory.mktemp("export") / "scenes.onnx"
    path.write_bytes(writing.serialised(program_of(detector)))
    return path


def opened(content):
    return from_session(Session(content, "it"), "it")


def test_the_layout_is_yolos(file):
    model = onnx.load(file)
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    assert not {node.op_type for node in model.graph.node} & {"If", "Loop", "NonZero"}
    session = Session(file.read_bytes(), "it")
    assert session.shapes == {"images": (1, 3, 128, 160), "output0": (1, 6, 32)}
    facts = {key: ast.literal_eval(session.metadata[key]) for key in ("names", "imgsz", "stride")}
    assert facts == {"names": {0: "blue", 1: "green"}, "imgsz": [128, 160], "stride": 32}
    assert session.metadata["task"] == "detect"


def test_the_input_takes_the_shape_of_the_images(detector, tmp_path):
    def size_for(*images):
        return program_of(detector, images=images).facts.size

    wide, tall, absent = photo(30, 90), photo(90, 30), tmp_path / "absent.jpg"
    assert size_for(wide, absent) == (96, 224) and size_for(tall) == (224, 96)
    assert size_for(wide, tall) == (128, 128) and size_for(absent) == (128, 160)


def test_int8_scores_both_and_replaces_an_earlier_export(spp, file, tmp_path):
    shutil.copy(file, out := tmp_path / "x.onnx")
    data = scene_folder(tmp_path / "scenes", 16, 4)
    status, printed, _ = spp(
        "export",
        STORED / "learned",
        "--out",
        out,
        "--int8",
        "--data",
        data,
        "--size",
        160,
        96,
        "--json",
    )
    said = json.loads(printed)
    assert (status, said["width"], said["height"], said["bytes"]) == (
        0,
        160,
        96,
        out.stat().st_size,
    )
    assert said["AP50"]["export"] >= said["AP50"]["original"] - 0.1 > 0.7
    assert said["AP50"]["images"] == 4 and said["typical_iou"] > 0.9
    assert "QuantizeLinear" in {node.op_type for node in onnx.load(out).graph.node}
    assert spp_jax.load(out).facts.size == (96, 160)


def test_images_without_labels_give_the_shape_and_calibrate(spp, tmp_path, monkeypatch):
    (frames := tmp_path / "frames").mkdir()
    for name in "ab":
        Image.fromarray(photo(90, 30)).save(frames / f"{name}.png")
    line = "export", STORED / "learned", "--out", tmp_path / "x.onnx", "--int8"
    status, _, complaint = spp(*line, "--data", frames)
    assert status == 2 and "give it as --images" in complaint

    def stop(program, calibration, compared):
        raise InputError(f"{program.facts.size}, {len(calibration)} and {len(compared)}")

    monkeypatch.setattr(writing, "prepare", stop)
    assert "(224, 96), 2 and 2" in spp(*line, "--images", frames)[2]


def test_a_classifier_and_a_detector_run_without_jax(spp, file, tmp_path):
    out, pets = tmp_path / "pets.onnx", class_folders(tmp_path / "pets", 2)
    status, printed, _ = spp(
        "export", STORED / "classifier", "--out", out, "--data", pets, "--size", 60, 48
    )
    assert status == 0 and "ms in ONNX Runtime" in printed
    before, after = re.search(r"accuracy is (.*) and the export's (.*)", printed).groups()
    assert before == after
    original, image = spp_jax.load(STORED / "classifier"), tinted("red", 0)
    found, wanted = (each.predict(image).probabilities for each in (spp_jax.load(out), original))
    np.testing.assert_allclose(found, wanted, atol=2e-3)

    scenes = scene_folder(tmp_path / "scenes", 1, 2)
    commands = [
        ["classify", out, pets / "green" / "0.png", "--json"],
        ["evaluate", out, "--data", pets, "--json"],
        ["detect", file, scenes / "scene0.png", "--json"],
        ["evaluate", file, "--data", scenes, "--json"],
        ["detect", file, clip_of(scene(0).image, tmp_path / "clip.mp4"), "--json"],
    ]
    line = [
        sys.executable,
        "-c",
        WITHOUT + COMMANDS,
        "jax flax onnx",
        json.dumps(commands, default=str),
    ]
    said = [json.loads(each) for each in subprocess.check_output(line, text=True).splitlines()]
    assert said[0]["predictions"][0]["label"] == original.predict(commands[0][2]).class_name
    assert said[1]["top1_error"] == pytest.approx(1 - float(after), abs=1e-4)
    assert said[3]["mAP"] > 0.9 and len(said) == 6
    for each in (said[2], *said[4:]):
        assert {box["label"] for box in each["detections"]} == {"blue", "green"}


def clip_of(pixels, path):
    with av.open(path, "w") as container:
        stream = container.add_stream("mpeg4", rate=5, width=128, height=96)
        for _ in range(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())
    return path


def test_the_manuals_example(file, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "export.md").read_text("utf-8")
    (code,) = re.findall(r"```py\n(.*?)```", manual, re.DOTALL)
    shutil.copy(file, tmp_path / "voc.onnx")
    Image.fromarray(scene(1).image).resize((256, 192)).save(tmp_path / "photo.jpg", quality=95)
    line = [sys.executable, "-c", WITHOUT + code, "spp_jax jax onnx"]
    rows = sorted(
        map(str.split, subprocess.check_output(line, cwd=tmp_path, text=True).splitlines())
    )
    assert [row[0] for row in rows] == ["blue", "green"]
    boxes = np.array([row[2:] for row in rows], float)
    assert box_iou(boxes, 2 * scene(1).objects.boxes).diagonal().min() > 0.7


@pytest.mark.parametrize("runtime", [clients.in_openvino, clients.in_opencv])
def test_other_runtimes_find_the_same_boxes(runtime, file):
    forward, size = cpu_session(file.read_bytes(), threads=1)
    image = Image.fromarray(scene(2).image)
    wanted, found = (plain_client.detect(run, size, image, 0.3) for run in (forward, runtime(file)))
    assert len(wanted.labels) == 2
    for ours, theirs in zip(wanted, found, strict=True):
        np.testing.assert_allclose(theirs, ours, atol=0.02)


def test_a_tiled_detector_is_cut_into_tiles_again(detector):
    framing = Framing(128, tile_zoom=1.0, tile_overlap=64, whole=False)
    tiled = replace(detector, config=replace(detector.config, framing=framing))
    image = np.concatenate([scene(seed).image for seed in range(3)], axis=1)
    truth = np.concatenate([scene(i).objects.boxes + np.array([128 * i, 0] * 2) for i in range(3)])
    found = opened(writing.serialised(program_of(tiled))).detect(image)
    assert len(found) == 6 and box_iou(truth, found.boxes).max(axis=1).min() > 0.6


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ("detector", [], "its windows come from OpenCV"),
        ("learned", ["--int8"], "--int8 needs --data"),
        ("learned", ["--size", 8, 128], "--size must be from 64"),
        ("learned", ["--size", "128x8"], "got 128 8"),
        ("learned", ["--size", "big"], "--size is a width and a height"),
        ("learned", ["--int8", "--images", "absent"], "absent"),
        ("learned", ["--data", "absent"], "absent"),
    ],
)
def test_a_refused_export_leaves_no_file(spp, model, flags, message, tmp_path):
    status, _, complaint = spp("export", STORED / model, "--out", tmp_path / "a" / "x.onnx", *flags)
    assert status == 2 and message in complaint and not list(tmp_path.iterdir())


def test_an_export_that_disagrees_is_not_written(tmp_path, monkeypatch):
    classifier = spp_jax.load(STORED / "classifier")
    other = writing.serialised(program_of(replace(classifier, kernel=-classifier.kernel)))
    monkeypatch.setattr(writing, "serialised", lambda *_: other)
    monkeypatch.setattr(writing, "sample_photographs", lambda: [tinted("red", 0)])
    with pytest.raises(InputError, match="nothing was written"):
        export_onnx(classifier, tmp_path / "x.onnx")
    assert not list(tmp_path.iterdir())


def test_other_files_are_neither_replaced_nor_run(spp, file, tmp_path):
    theirs, rewritten, newer = (onnx.load(file) for _ in range(3))
    del theirs.metadata_props[:]
    rewritten.producer_name = "another tool"
    newer.metadata_props[-1].value = newer.metadata_props[-1].value.replace(
        '"format": 1', '"format": 9'
    )
    Image.fromarray(photo()).save(image := tmp_path / "a.jpg")
    cases = [
        (theirs.SerializeToString(), "was not written by spp export"),
        (file.read_bytes()[:9000], "is damaged, or is not an ONNX model"),
        (b"", "is damaged, or is not an ONNX model"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 9\n", "LFS"),
        (rewritten.SerializeToString(), None),
    ]
    for content, message in cases:
        (path := tmp_path / "x.onnx").write_bytes(content)
        status, _, complaint = spp("export", STORED / "learned", "--out", path)
        assert status == 2 and "did not write it" in complaint and path.read_bytes() == content
        status, _, complaint = spp("detect", path, image)
        assert (status == 2 and message in complaint) if message else status == 0
    with pytest.raises(InputError, match="a later release"):
        opened(newer.SerializeToString())


def test_an_export_can_only_predict(spp, file, tmp_path):
    Image.fromarray(photo()).save(image := tmp_path / "a.jpg")
    for arguments, message in [
        (["export", file, "--out", tmp_path / "x.onnx"], "an export already"),
        (["features", file, image, "--out", tmp_path / "x.npz"], "can only predict"),
        (["classify", file, image], "is a detector"),
        (["detect", tmp_path / "absent.onnx", image], "no such file"),
    ]:
        status, _, complaint = spp(*arguments)
        assert status == 2 and message in complaint
