import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from experiments import (
    architectures,
    caltech101,
    fine_tuning,
    plots,
    views,
    voc_classification,
    voc_detection,
    warm_starts,
)
from experiments.benchmarks import rehearsal
from experiments.support import detection_study, mistakes, report
from experiments.support.report import percent
from spp_jax import InputError, detect
from spp_jax.classify import TrainResult, evaluate
from spp_jax.classify.training.subsets import split_per_class
from spp_jax.data import Dataset, Objects, open_dataset
from spp_jax.data.detections import Detections
from tests.samples import FIXTURES, class_folders, noise, scene, scene_folder, tiny_network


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


def test_architectures_passes_its_flags_on_and_plots_error_against_size(
    tmp_path, monkeypatch, capsys
):
    configs = []

    def train(config):
        configs.append(config)
        return TrainResult(tiny_network(), ({"epoch": 1},), None)

    def errors(network, *_):
        return {"top1_error": network.preprocessing.input_size / 100, "top5_error": 0}

    monkeypatch.setattr(architectures, "train", train)
    monkeypatch.setattr(architectures, "map_sizes", str)
    monkeypatch.setattr(architectures, "errors_on_every_host", errors)
    flags = {"workers": 3, "dtype": "bfloat16", "batch_size": 32, "precision": "highest"}
    settings = architectures.Settings(
        str(class_folders(tmp_path / "data")),
        tmp_path / "out",
        variants=("no-spp", "single-size"),
        views=("crop",),
        test_sizes=(80, 40),
        **flags,
    )
    architectures.main(settings)
    assert flags.items() <= vars(configs[0]).items()
    assert "| single-size | 40.00 | 80.00 |" in capsys.readouterr().out
    runs = report.read_result(settings.out / "results.json", architectures.Settings).results
    assert [len(run["errors"]) for run in runs] == [1, 3]
    line = architectures.sizes_figure(settings, runs).axes[0].lines[0]
    assert (line.get_label(), line.get_xydata().round().tolist()) == (
        "single-size",
        [[40, 40], [80, 80]],
    )
    assert (settings.out / "test-sizes.png").exists()
    with pytest.raises(InputError, match="--test-sizes must be from"):
        architectures.measure(replace(settings, test_sizes=(4,)))


def test_pretrained_variants_pair_up_on_images_that_no_run_saw(tmp_path, backbone, monkeypatch):
    tested = []

    def train(config):
        network = tiny_network(seed=int(config.no_spp))
        return TrainResult(network, ({"epoch": 1},), None)

    def examine(network, examples, *_):
        tested.append({each.name for each in examples})
        wrong = 4 if network is tiny_network(seed=1) else 1
        ranks = (np.arange(len(examples)) < wrong).astype(int)
        return SimpleNamespace(answers=SimpleNamespace(ranks=ranks), unreadable=())

    monkeypatch.setattr(architectures, "train", train)
    monkeypatch.setattr(mistakes, "examine", examine)
    data, variants = str(class_folders(tmp_path / "data", 10)), ("no-spp", "single-size")
    settings = architectures.Settings(
        data, tmp_path / "out", (backbone,), variants, ("crop",), per_class=2, test_unused=20
    )
    runs = architectures.measure(settings)
    training, validation = open_dataset(data).training_and_validation()
    seen = {each.name for each in (*split_per_class(training, 2)[0], *validation)}
    assert (len(seen), len(tested[0]), seen & tested[0]) == (9, 20, set())
    change = architectures.changes(settings, runs, backbone)["SPP against no SPP"]
    assert (change["change"], change["paper"]) == pytest.approx((-0.15, -1.01))
    # Only pairing shows that no image got worse.
    assert change["interval"][0] < -0.15 < change["interval"][1] <= 0
    assert plots.training_claims(settings, runs).axes[0].lines[0].get_xdata() == pytest.approx(
        [-15]
    )
    architectures.measure(settings)
    architectures.measure(replace(settings, test_unused=5))
    assert list(map(len, tested)) == [20, 20, 5, 5]
    with pytest.raises(InputError, match="needs a --per-class"):
        architectures.measure(replace(settings, per_class=None))


def test_a_name_stays_in_its_cell():
    assert str(report.Table("t", ["class"], [["a|b\n| c"]])).splitlines()[4:] == [r"| a\|b\n\| c |"]


def test_the_caltech_experiment_records_how_it_was_run(tmp_path, backbone):
    data = str(class_folders(tmp_path / "colours"))
    settings = caltech101.Settings(
        data, backbone, tmp_path / "out.json", 2, training=3, scales=(48,)
    )
    results = caltech101.measure(settings)
    assert results[-1]["per_class"] == (1.0, 1.0)
    assert "ours: colours, tiny" in str(caltech101.table(settings, results))
    few = replace(settings, features=("fc6",), views=("full",))
    assert list(caltech101._rows(few, tiny_network())) == [("fc6", "full")]
    with pytest.raises(InputError, match="--features must be one of pyramid; got 'fc6'"):
        caltech101._rows(replace(few, views=("warp",)), tiny_network())
    saved = json.loads(settings.out.read_text())
    assert (saved["settings"]["seed"], "jax" in saved["versions"], "core" in saved["hardware"]) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize(
    "splits", [("train", "val"), ("train", "val", "test"), ("trainval", "test")]
)
def test_voc_classification_tests_on_the_dataset_s_last_split_and_chooses_on_the_others(splits):
    examples = list(map(scene, range(4 * len(splits))))
    parts = {name: examples[4 * index :][:4] for index, name in enumerate(splits)}
    found = voc_classification.parts_of(Dataset("d", "detection", ("a", "b"), examples, parts))
    assert (list(found.test), found.is_official) == (examples[-4:], True)
    assert sorted([*found.training, *found.validation], key=examples.index) == examples[:-4]
    assert len(found.validation)


def test_voc_classification_never_tests_on_a_split_without_labels():
    nothing = Objects(np.zeros((0, 4), "f4"), np.zeros(0, int), np.zeros(0, bool))
    parts = {"train": list(map(scene, range(8))), "test": [replace(scene(9), objects=nothing)]}
    examples = parts["train"] + parts["test"]
    *cuts, is_official = voc_classification.parts_of(Dataset("d", "detection", (), examples, parts))
    assert not is_official
    assert sorted((e for cut in cuts for e in cut), key=examples.index) == parts["train"]


def test_the_bootstrap_is_paired():
    signs = np.where(noise(200, 2) > 0, 1, -1)
    margins = {"crop": signs + 2 * noise(200, 2, seed=1)}
    margins["full"] = margins[voc_classification.CHOSEN] = margins["crop"] + 0.2 * signs
    fits = {("fc7", view): voc_classification.Fitted(224, 1, 0, m) for view, m in margins.items()}
    found = voc_classification.claims(fits, signs, 100)
    # The gain is smaller than either mAP's own spread, so only pairing shows it.
    (gain,), (none,) = found["fc7", "full"], found["fc7", voc_classification.CHOSEN]
    assert 0 < gain["interval"][0] < gain["change"] < gain["interval"][1] < 0.1
    assert report.change_cells(gain)[-1] == "better"
    assert (none["change"], none["interval"]) == (0, [0, 0])


def test_voc_classification_without_the_official_splits_is_labelled_a_check(
    tmp_path, backbone, real_data, monkeypatch
):
    settings = voc_classification.Settings(
        str(real_data / "voc100"),
        backbone,
        tmp_path / "o.json",
        (40,),
        features=("pyramid", "6x6"),
        resamples=5,
    )
    results = voc_classification.measure(settings)
    assert all(0 < row["mAP"] < 0.8 for row in results)  # An untrained network must not do well.
    assert "not a result" in voc_classification.table(settings, results).note
    assert len({row[0] for row in voc_classification.claims_table(settings, results).rows}) == 3
    monkeypatch.setattr(voc_classification, "_fit", None)
    assert voc_classification.measure(settings) == results


def test_the_detection_tables_say_what_was_not_run_and_resume(tmp_path, monkeypatch):
    settings = voc_detection.Settings(
        str(scene_folder(tmp_path / "scenes", 4, 2)),
        2 * (str(FIXTURES / "network"),),
        tmp_path / "out.json",
        "paper",
        methods=("1 scale",),
        layers=("pool5", "ftfc7 bb"),
        scales=(96,),
        fine_tune_steps=2,
        compress=(4, 2),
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
    assert "Not run: 1 scale, fc6; 1 scale, ftfc6;" in str(
        voc_detection.layers_table(settings, results)
    )
    scores, claim = results["scores"], results["claims"]["combination against model 2"]
    assert scores["model 1"] == scores["1 scale, ftfc7 bb"]
    assert claim["change"] == pytest.approx(scores["combination"]["mAP"] - scores["model 2"]["mAP"])
    bars = plots.detection_figure(settings, results).axes[0].patches
    assert [bar.get_width() for bar in bars[:2]] == [100 * scores["1 scale, pool5"]["mAP"], 43.0]
    marks = plots.detection_claims(results).axes[0].lines[1]
    assert marks.get_xdata() == pytest.approx([60.9 - 59.2, 60.9 - 59.1])
    monkeypatch.setattr(detection_study, "fit_paper", None)
    voc_detection.main(settings)
    for flags, message in [
        ({"backbones": (settings.backbones[0], "absent"), "seed": 5}, "absent"),
        ({"methods": ("R-CNN",), "layers": ("pool5",)}, "leave no row"),
        ({"max_windows": 0}, "--max-windows must be positive"),
        ({"backbones": ()}, "--backbones needs"),
        ({"out": tmp_path}, "is a folder; name a file"),
    ]:
        with pytest.raises(InputError, match=message):
            voc_detection.main(replace(settings, **flags))
    with pytest.raises(TypeError, match="not callable"):  # Only the second row has changed.
        voc_detection.main(replace(settings, fine_tune_steps=3))
    assert list(json.loads(settings.out.read_text())["results"]["scores"]) == ["1 scale, pool5"]


def test_a_resample_scores_as_its_images_would():
    examples, classes = list(map(scene, range(6))), ("blue", "green")
    found = []
    for seed, example in enumerate(examples):
        boxes, labels = (
            np.repeat(x, 4, 0) for x in (example.annotated.boxes, example.annotated.labels)
        )
        jitter, scores = noise(*boxes.shape, seed=seed), noise(len(boxes), seed=seed + 9)
        found.append(Detections.of(boxes + 5 * jitter, scores, labels))
    draws = np.array([[1, 1, 1, 1, 1, 1], [3, 0, 1, 0, 2, 0]])
    expected = [
        detect.score_detections(
            [found[i] for i in taken], [examples[i] for i in taken], classes
        ).mean
        for taken in (np.repeat(range(6), draw) for draw in draws)
    ]
    assert 0 < expected[0] != expected[1] < 1
    assert detection_study.resampled_maps(found, examples, draws) == pytest.approx(expected)


def test_the_study_of_fine_tuning_varies_one_thing_and_sees_no_test_image(tmp_path, monkeypatch):
    asked = {}

    def found(study, recipe):
        asked[recipe.config] = study
        return [Detections.of() for _ in study.testing]

    monkeypatch.setattr(detection_study.Study, "found", found)
    data = str(scene_folder(tmp_path / "scenes", 8, 2))
    settings = fine_tuning.Settings(
        data, (str(FIXTURES / "network"),), tmp_path / "o.json", "paper"
    )
    assert len(fine_tuning.table(fine_tuning.measure(settings)).rows) == len(asked) == 10
    (study,) = set(asked.values())
    training = open_dataset(data, "detection").for_fitting()
    assert [e.image for e in study.training + study.testing] == [e.image for e in training]


def test_both_starts_fit_the_same_training_images_and_score_others(tmp_path, monkeypatch):
    start, fits, scored = FIXTURES.with_name("format2") / "learned", [], []
    detect_all = detect.detect_all

    def fit(network, examples, classes, config, start_from):
        fits.append(([e.image for e in examples], start_from))
        return start_from

    def run(models, examples, classes):
        scored.append([e.image for e in examples])
        if models == [None]:
            return [Detections.of() for _ in examples], []
        return detect_all(models, examples, classes)

    monkeypatch.setattr(detect, "fit_detector", fit)
    monkeypatch.setattr(detect, "detect_all", run)
    data = str(scene_folder(tmp_path / "scenes", 5, 2))
    settings = warm_starts.Settings((data,), 3, start_from=str(start), out=tmp_path / "o.json")
    warm_starts.main(settings)
    (row,) = json.loads(settings.out.read_text())["results"]
    assert row["cold"]["AP50"] == 0 and row["warm"]["AP50"] > 0.9
    assert fits[0][0] == fits[1][0] and scored[0] == scored[1]
    training = open_dataset(data, "detection").for_fitting()
    assert sorted(fits[0][0] + scored[0]) == sorted(e.image for e in training)
    with pytest.raises(InputError, match="leaves no training image"):
        warm_starts.main(replace(settings, images=5))


def test_the_rehearsal_s_links_are_read_as_imagenet(tmp_path):
    (tmp_path / "photo").write_bytes(b"")
    rehearsal.link_imagenet(tmp_path / "imagenet", [tmp_path / "photo"], 1000)
    dataset = open_dataset(tmp_path / "imagenet")
    assert (len(dataset.classes), *map(len, dataset.training_and_validation())) == (1000, 1000, 39)


def test_experiments_import_without_the_development_tools():
    names = [path.stem for path in Path(views.__file__).parent.glob("*.py")]
    modules = ", ".join(f"experiments.{name}" for name in [*names, "benchmarks.__main__"])
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "experiments.caltech101" in loaded
    assert "jaxtyping" not in loaded


def test_views_are_compared_on_the_classes_that_a_network_knows(tmp_path):
    data = class_folders(tmp_path / "data", 2)
    (data / "red").rename(data / "unknown")
    tiny_network().save(model := tmp_path / "model")
    settings = views.Settings(str(data), (str(model),), ("crop", "full"), tmp_path / "out.json")
    (result,) = views.measure(settings).values()
    known = [each for each in open_dataset(data).examples if each.label < 2]
    expected = {
        name: evaluate(tiny_network(), known, ("blue", "green"), name).top1_error
        for name in settings.views
    }
    assert (result["images"], result["top1_error"]) == (4, expected)
    assert result["claims"].keys() == {"the full image beats a crop"}
    change = views.paired_change(np.arange(400) < 300, np.arange(400) < 200)
    assert change["change"] == 0.25 and 0.2 < change["interval"][0] < change["interval"][1] < 0.3
