import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments import architectures, caltech101, report, voc_classification, voc_detection
from experiments.benchmarks import harness
from experiments.report import percent
from tests.samples import FIXTURES, class_folders, noise, scene_folder, tiny_network


@pytest.fixture
def backbone(tmp_path):
    tiny_network().save(tmp_path / "tiny")
    return str(tmp_path / "tiny")


def test_our_map_sizes_are_the_paper_s():
    for _, theirs, ours in architectures.map_sizes().rows:
        for side, stage in zip(theirs.split(", "), ours.split(", "), strict=True):
            assert side in stage.split(">")


def test_differences_are_judged_against_the_spread_of_the_seeds():
    assert architectures.verdict([0.30, 0.31, 0.32], [0.50, 0.51, 0.53], False).startswith("better")
    assert architectures.verdict([0.3, 0.4, 0.5], [0.32, 0.43, 0.52], False).startswith(
        "within the noise"
    )
    assert architectures.verdict([0.32, 0.43, 0.52], [0.3, 0.4, 0.5], True).startswith("worse")
    assert architectures.verdict([0.3], [0.5], False) == "noise unknown"
    assert (percent([0.1, 0.3]), percent(None)) == ("20.00 ± 14.14", "not run")


def test_the_caltech_experiment_records_how_it_was_run(tmp_path, backbone):
    data = str(class_folders(tmp_path / "colours"))
    settings = caltech101.Settings(
        data, backbone, tmp_path / "out.json", 2, training=3, scales=(48,)
    )
    results = caltech101.measure(settings)
    assert results[-1]["per_class"] == (1.0, 1.0)
    assert "ours: colours, tiny" in str(caltech101.table(settings, results))
    saved = json.loads(settings.out.read_text())
    assert (saved["settings"]["seed"], "jax" in saved["versions"], "core" in saved["hardware"]) == (
        0,
        True,
        True,
    )


def test_voc_classification_without_the_official_splits_is_labelled_a_check(
    tmp_path, backbone, real_data
):
    settings = voc_classification.Settings(
        str(real_data / "voc100"), backbone, tmp_path / "o.json", (40,)
    )
    results = voc_classification.measure(settings)
    assert all(0 < row["mAP"] < 0.8 for row in results)  # An untrained network must not do well.
    assert "not a result" in voc_classification.table(settings, results).note


def test_the_detection_tables_say_what_was_not_run(tmp_path):
    settings = voc_detection.Settings(
        str(scene_folder(tmp_path / "scenes", 4, 2)),
        (str(FIXTURES / "network"),),
        tmp_path / "out.json",
        "paper",
        methods=("1 scale",),
        layers=("pool5", "ftfc7 bb"),
        scales=(96,),
        fine_tune_steps=2,
    )
    results, _ = voc_detection.measure(settings)
    ran = [
        row[:2] for row in voc_detection.layers_table(settings, results).rows if row[3] != "not run"
    ]
    assert ran == [["1 scale", "pool5"], ["1 scale", "ftfc7 bb"]]
    assert [row[0] for row in voc_detection.classes_table(settings, results).rows] == [
        "blue",
        "green",
    ]


def test_the_benchmark_harness_refuses_outputs_that_differ():
    inputs = {"maps": noise(1, 4, 4, 1), "map": noise(4, 4, 1), "windows": np.array([[0, 0, 3, 4]])}
    row = harness.Row("a row", lambda: inputs, "pool", "pool_regions", 1, peer_is_ours=True)
    with pytest.raises(OSError, match="outputs differ"):
        harness.measure(row, Path(sys.executable))


def test_experiments_import_without_the_development_tools():
    names = [path.stem for path in Path(report.__file__).parent.glob("*.py")]
    modules = ", ".join(f"experiments.{name}" for name in [*names, "benchmarks.__main__"])
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "experiments.caltech101" in loaded
    assert "jaxtyping" not in loaded
