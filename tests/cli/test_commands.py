import json
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from spp_jax.cli.main import COMMANDS
from tests.samples import (
    FIXTURES,
    class_folders,
    photo,
    scene_folder,
    tiny_network,
    voc_object,
    voc_xml,
)

NETWORK, DETECTOR = FIXTURES / "network", FIXTURES / "detector"


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


@pytest.fixture
def backbone(tmp_path):
    tiny_network().save(tmp_path / "backbone")
    return tmp_path / "backbone"


@pytest.mark.parametrize("command", COMMANDS)
def test_help(spp, command):
    status, out, _ = spp(command, "--help")
    assert (status, f"spp {command}" in out, command in spp("--help")[1]) == (0, True, True)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["fly"], "fly"),
        (["train", "--data", "demo"], "--out"),
        (["train", "--data", "absent", "--out", "run"], "absent"),
        (["train", "--data", "demo", "--out", "run", "--epochs", 0], "--epochs"),
        (["train", "--data", "demo", "--out", "run", "--sizes", 8], "--sizes"),
        (["train", "--data", "demo", "--out", "run", "--process-id", 0], "--coordinator"),
        (["classify", "absent", "a.jpg"], "absent"),
        (["classify", NETWORK], "IMAGE"),
        (["classify", NETWORK, "absent.jpg"], "absent.jpg"),
        (["classify", DETECTOR, "a.jpg"], "spp detect"),
        (["detect", NETWORK, "a.jpg"], "not a detector"),
        (["features", NETWORK, "a.jpg", "--out", "a.npz", "--layers", "fc9"], "fc9"),
        (["fit-classifier", "--data", "demo", "--out", NETWORK], "--overwrite"),
        (["evaluate", NETWORK, "--data", "demo"], "none of the dataset's classes"),
        (["inspect", "demo", "--split", "dev"], "'dev'"),
        (["score", "--data", "demo", "--results", "absent"], "absent"),
    ],
)
def test_wrong_input_exits_2_with_a_message_that_names_it(
    spp, tmp_path, monkeypatch, arguments, named
):
    monkeypatch.chdir(tmp_path)
    status, out, err = spp(*arguments)
    assert (status, out, named in err, "Traceback" in err) == (2, "", True, False), err
    assert not list(tmp_path.iterdir())


def test_from_class_folders_to_predictions(spp, tmp_path, backbone, cache):
    data, model = class_folders(tmp_path / "data"), tmp_path / "model"
    fit = ("fit-classifier", "--data", data, "--out", model, "--backbone", backbone, "--scales", 48)
    assert [spp(*fit, "--shard", index, 2)[0] for index in range(2)] == [0, 0]
    cached = {path: path.stat().st_ino for path in cache.rglob("*.npz")}
    assert spp(*fit)[0] == 0
    assert len(cached) == 18
    assert cached == {path: path.stat().st_ino for path in cache.rglob("*.npz")}
    (data / "red" / "0 bad.jpg").write_text("?")
    status, out, err = spp("classify", model, data / "red", "--json", "--top", 2)
    assert (status, "0 bad.jpg" in err) == (2, True)
    assert [
        (row["predictions"][0]["label"], row["predictions"][0]["index"]) for row in lines(out)
    ] == [("red", 2)] * 6
    (scores,) = lines(spp("evaluate", model, "--data", data, "--json")[1])
    assert scores["top1_error"] == scores["top5_error"] == pytest.approx(1 / 19)
    assert "do not hold those out" in spp("evaluate", model, "--data", data, "--split", "val")[2]
    assert spp("features", model, data, "--out", tmp_path / "f.npz")[0] == 2
    with np.load(tmp_path / "f.npz") as saved:
        assert (saved["features"].shape, len(saved["files"])) == ((18, 50 * 16), 18)


def test_from_labelled_scenes_to_drawn_boxes(spp, tmp_path, backbone):
    data, model = scene_folder(tmp_path / "data"), tmp_path / "model"
    fit = ("fit-detector", "--data", data, "--out", model, "--backbone", backbone, "--scales", 192)
    assert spp(*fit, "--shard", 0, 2)[0] == 0
    assert not model.exists()
    assert spp(*fit)[0] == 0
    (tmp_path / "bad.png").write_text("?")
    status, out, _ = spp(
        "detect",
        model,
        tmp_path / "bad.png",
        data / "scene9.png",
        "--json",
        "--threshold=-1",  # Eight images and an untrained backbone rank well, with low margins.
        "--draw",
        tmp_path / "drawn",
    )
    (row,) = lines(out)
    best = sorted(found["label"] for found in row["detections"][:2])
    assert (status, best) == (2, ["blue", "green"])
    assert [path.name for path in (tmp_path / "drawn").iterdir()] == ["scene9.jpg"]
    outputs = ("--results", tmp_path / "results", "--plot", tmp_path / "curves.png", "--json")
    (evaluated,) = lines(spp("evaluate", model, "--also", model, "--data", data, *outputs)[1])
    (scored,) = lines(spp("score", "--data", data, *outputs)[1])
    assert evaluated["mAP"] == scored["mAP"] > 0.9
    assert (evaluated["metric"], list(evaluated["AP"]), scored["images"]) == (
        "voc07",
        ["blue", "green"],
        3,
    )


def test_the_default_detector_goes_on_from_another_in_shards(spp, tmp_path, cache):
    data, model = scene_folder(tmp_path / "data"), tmp_path / "model"
    start = ("--start-from", FIXTURES.with_name("format2") / "learned", "--side", 128)
    fit = ("fit-detector", "--data", data, "--out", model, *start, "--epochs", 4)
    assert [spp(*fit, "--shard", index, 2)[0] for index in range(2)] == [0, 0]
    mosaics = sorted(cache.glob("mosaics/*/*/*"))
    assert spp(*fit)[0] == 0
    assert sorted(cache.glob("mosaics/*/*/*")) == mosaics != []
    assert (model / "training-curve.png").exists()
    together = ("evaluate", model, "--also", start[1], "--data", data, "--metric", "coco", "--json")
    alone = (*together[:2], *together[4:])
    # Eight steps from new weights would find nothing.
    assert min(lines(spp(*command)[1])[0]["AP50"] for command in (alone, together)) > 0.9


def test_inspect_lists_repairs_and_prints_names_as_text(spp, tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.jpg")
    objects = voc_object("[bold]cat\x9b"), voc_object("[bold]cat\x9b", (5, 5, 5, 5))
    (tmp_path / "a.xml").write_text(voc_xml(*objects), "utf-8")
    (report,) = lines(spp("inspect", tmp_path, "--json")[1])
    assert (report["images"], report["classes"], report["boxes"]) == (1, {"[bold]cat\x9b": 1}, 1)
    assert "no extent" in report["problems"][0]
    assert r"[bold]cat\x9b" in spp("inspect", tmp_path)[1]


def test_compiled_programs_are_kept_between_commands(tmp_path, cache):
    Image.fromarray(photo()).save(tmp_path / "a.jpg")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "spp_jax", "features", NETWORK, tmp_path / "a.jpg"]
    command += ["--out", tmp_path / "a.npz", "--scale", "48", "--levels", "1"]
    logs = [
        subprocess.run(
            command, env=environment | {"JAX_LOG_COMPILES": "1"}, capture_output=True, check=True
        ).stderr
        for _ in range(2)
    ]
    assert [b"cache hit for 'jit__run_network'" in log for log in logs] == [False, True]
