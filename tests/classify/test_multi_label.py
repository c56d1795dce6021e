"""The life of a classifier that gives an image several classes."""

import csv
import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import spp_jax
from spp_jax import InputError
from spp_jax.classify import evaluate, evaluate_labels, fit_classifier, predict
from spp_jax.classify.transfer.likeness import Likeness
from spp_jax.cli.main import main
from spp_jax.data import Example, open_dataset
from spp_jax.data.images import decoding
from tests.samples import COLOURS, noise, scene_folder, tiny_network

NAMES = ("blue", "=green", "<b>red</b> ink")
SMALL = ("--scales", 48, "--levels", 1)


def striped(number):
    """The bits of `number` say which colours have a stripe."""
    pixels = np.full((48, 60, 3), 110)
    for bit, colour in enumerate(COLOURS.values()):
        if number >> bit & 1:
            pixels[:, 20 * bit : 20 * bit + 20] = colour
    return (pixels + 8 * noise(48, 60, 3, seed=number)).clip(0, 255).astype(np.uint8)


def names_in(number):
    return sorted(name for bit, name in enumerate(NAMES) if number >> bit & 1)


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    root = tmp_path_factory.mktemp("labels")
    (root / "data").mkdir()
    for number in range(64):
        Image.fromarray(striped(number)).save(root / "data" / f"{number}.png")
    rows = (f"{number}.png,{';'.join(names_in(number))}" for number in range(64))
    (root / "data" / "labels.csv").write_text("\n".join(["file,tags", *rows]))
    tiny_network().save(root / "network")
    flags = "--data", root / "data", "--backbone", root / "network", "--hold-out", 0.25, *SMALL
    assert main(list(map(str, ["fit-classifier", *flags, "--out", root / "model"]))) == 0
    return root


def test_python_gives_every_class_that_is_there(work, caplog):
    model = spp_jax.load(work / "model")
    said = model.predict([striped(number) for number in range(800, 808)])
    assert [sorted(each.class_names) for each in said] == list(map(names_in, range(8)))
    assert repr(said[0]) == "Prediction(no class)" and said[7].probabilities.sum() > 2
    examples = [Example("", striped(3), labels=(0, 1)), Example("", "absent.png", labels=(0,))]
    scores = evaluate_labels(model, examples, ["blue", "mauve"], "area")
    counts = {k: (v.found, v.missed, v.false_alarms) for k, v in scores.per_class.items()}
    assert counts == {
        "blue": (1, 1, 0),
        "mauve": (0, 1, 0),
        "=green": (0, 0, 1),
        NAMES[2]: (0, 0, 0),
    }
    assert (scores.mean_average_precision, len(scores.unreadable)) == (0.25, 1)
    assert "The dataset has no class '=green';" in caplog.text
    with pytest.raises(InputError, match="evaluate_labels"):
        evaluate(model, examples, ["blue", "mauve"])
    with pytest.raises(InputError, match="others of its kind"):
        predict([model, replace(model, thresholds=None)], [striped(1)])


def test_thresholds_of_one_s_own_are_checked_and_saved(work, tmp_path):
    model = spp_jax.load(work / "model")
    replace(model, thresholds=[0.25, 0.5, 1]).save(tmp_path / "own")
    assert spp_jax.load(tmp_path / "own").thresholds.tolist() == [0.25, 0.5, 1]
    assert replace(model, thresholds=0.75).thresholds.tolist() == 3 * [0.75]
    for wrong in ([0.5, 0.5], 50, {"blue": 0.5}, np.nan):
        with pytest.raises(InputError, match="one for each of the 3 classes"):
            replace(model, thresholds=wrong)
    with pytest.raises(InputError, match="takes no thresholds"):
        replace(model, likeness=Likeness(model.kernel.T, model.bias))


@pytest.mark.parametrize("fields", [{"labels": ("blue",)}, {"label": (0, 1)}, {"labels": (0, 2)}])
def test_labels_that_are_no_indices_of_the_classes_are_refused(work, fields):
    model, examples = spp_jax.load(work / "model"), [Example("odd", striped(1), **fields)]
    with pytest.raises(InputError, match="odd has the label"):
        evaluate_labels(model, examples, NAMES[:2])
    with pytest.raises(InputError, match="odd has the label"):
        fit_classifier(model.network, examples, NAMES[:2])


def test_classify_in_text_json_and_csv(spp, work, tmp_path):
    files, table = [work / "data" / f"{number}.png" for number in (7, 8)], tmp_path / "out.csv"
    lines = spp("classify", work / "model", *files, "--top", 1, "--csv", table)[1].splitlines()
    assert [line.split()[1] for line in lines if line[0] == " "] == ["yes", "yes", "yes", "no"]
    assert lines[4].endswith("8.png: none of the classes")
    status, out, _ = spp("classify", work / "model", *files, "--json", "--csv", table)
    full, empty = map(json.loads, out.splitlines())
    assert (status, sorted(full["labels"]), empty["labels"]) == (0, names_in(7), [])
    for guess in full["predictions"] + empty["predictions"]:
        assert guess["present"] == (guess["score"] >= guess["threshold"])
    rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    assert [row["present"] for row in rows] == 3 * ["yes"] + 3 * ["no"]
    assert "'=green" in [row["label"] for row in rows]
    again = open_dataset(table, images=work / "data")
    assert [[again.classes[k] for k in each.labels] for each in again.examples] == [names_in(7), []]


def test_evaluate_scores_the_held_out_share(spp, work):
    scores = json.loads(spp("evaluate", work / "model", "--data", work / "data", "--json")[1])
    assert (scores["images"], scores["fitted_images"], scores["mAP"]) == (16, 0, 1.0)
    assert set(scores["per_class"]) == set(NAMES)
    assert {"AP", "precision", "recall", "f1", "threshold"} < set(scores["per_class"]["blue"])


def test_the_page_filters_its_mistakes(spp, work, tmp_path, chromium):
    from playwright.sync_api import sync_playwright

    (tmp_path / "wrong.csv").write_text(
        f"file,tags\n1.png,blue;{NAMES[2]}\n3.png,blue\n2.png,=green"
    )
    data = "--data", tmp_path / "wrong.csv", "--images", work / "data"
    assert spp("evaluate", work / "model", *data, "--report", tmp_path / "report")[0] == 0
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.goto((tmp_path / "report" / "index.html").as_uri())
        shown = page.locator("#images .card:visible .file").all_inner_texts
        assert sorted(shown()) == ["data/1.png", "data/3.png"]
        page.select_option("#kind-filter", "missed")
        assert shown() == ["data/1.png"]
        page.click("#classes tbody >> text==green")
        assert shown() == []
        assert NAMES[2] in page.locator("#classes tbody th").all_inner_texts()


def test_an_export_keeps_the_thresholds(spp, work, tmp_path):
    flags = "--out", tmp_path / "model.onnx", "--size", 60, 48, "--data", work / "data", "--json"
    assert json.loads(spp("export", work / "model", *flags)[1])["mAP"]["export"] == 1
    ours, theirs = (
        spp_jax.load(path).predict(striped(805))
        for path in (work / "model", tmp_path / "model.onnx")
    )
    assert_allclose(theirs.probabilities, ours.probabilities, atol=2e-3)
    assert_allclose(theirs.thresholds, ours.thresholds)
    assert sorted(theirs.class_names) == names_in(5)


def test_a_fit_hashes_each_file_once(spp, work, tmp_path, monkeypatch):
    hashed, digest = Counter(), decoding._digest
    monkeypatch.setattr(decoding, "_digest", lambda path: hashed.update([path]) or digest(path))
    flags = "--data", work / "data", "--backbone", work / "network", "--hold-out", 0.25, *SMALL
    status, out, _ = spp("fit-classifier", *flags, "--out", tmp_path / "model")
    assert (status, len(hashed), max(hashed.values())) == (0, 64, 1)
    assert "mAP" in out and not decoding._digest_memos


def test_boxes_of_the_same_classes_in_every_image_are_refused(spp, tmp_path):
    data = scene_folder(tmp_path / "data", 2, 1)
    status, _, error = spp("fit-classifier", "--data", data, "--out", tmp_path / "model")
    assert status == 2 and "every readable one has 'blue', 'green'" in error
