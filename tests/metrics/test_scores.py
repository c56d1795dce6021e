import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spp_jax import InputError
from spp_jax.data import Dataset, open_dataset
from spp_jax.detect import Detections, read_results, score_detections, write_results
from spp_jax.metrics.matching import Scene
from spp_jax.metrics.ranking import class_curves, mark
from spp_jax.metrics.top_k import true_class_rank
from tests.data.layouts import coco, put, put_images
from tests.samples import noise, scene


def test_ranks_against_sorting():
    scores, labels = noise(50, 9).round(), np.arange(50) % 9
    expected = [
        np.argsort(-row, kind="stable").tolist().index(k)
        for row, k in zip(scores, labels, strict=True)
    ]
    assert true_class_rank(scores, labels).tolist() == expected
    assert true_class_rank(np.array([[np.nan, 0], [1, 0]]), np.array([0, -2])).min() > 5


def test_average_precision_worked_by_hand():
    """A hit, one on a difficult object, a second on the first object, then the other hit."""
    truth = np.array([[0, 0, 10, 10], [20, 0, 30, 10], [40, 0, 50, 10]], np.float32)
    guesses = truth[[0, 2, 0, 1]], np.array([4.0, 3, 2, 1]), np.zeros(4, int)
    image = Scene(*guesses, truth, np.zeros(3, int), np.array([0, 0, 1], bool), np.zeros(3, bool))
    (curve,) = class_curves([mark(image, "voc07")])[0]
    assert curve.average_precision("area") == pytest.approx((1 + 2 / 3) / 2)
    assert curve.average_precision("voc07") == pytest.approx((6 + 5 * 2 / 3) / 11)


@pytest.mark.parametrize("metric", ["voc07", "area"])
def test_spp_score_reproduces_the_reference(real_data, spp, metric):
    folder = real_data / "voc100"
    expected = json.loads((folder / "expected-ap.json").read_text())[metric]
    _, out, _ = spp(
        "score", "--data", folder, "--results", folder / "results", "--metric", metric, "--json"
    )
    scores = json.loads(out)
    assert scores["AP"] | {"mAP": scores["mAP"]} == pytest.approx(expected, abs=1e-5)
    assert scores["metric"] == metric


@pytest.mark.parametrize("name", ["results", "results.json"])
def test_results_round_trip_whatever_the_class_names(tmp_path, name):
    examples, classes = [scene(0), scene(1)], ("../../up", "a_b 100%")
    dataset = Dataset("scenes", "detection", classes, examples)
    found = [Detections.of(examples[0].objects.boxes + 0.25, [0.5, -1.25], [0, 1]), Detections.of()]
    write_results(tmp_path / "a" / name, dataset, examples, found)
    assert all(tmp_path / "a" in path.parents for path in tmp_path.rglob("*.*"))
    first, second = read_results(tmp_path / "a" / name, dataset, examples)
    assert_allclose(first.boxes, found[0].boxes)
    assert (first.scores.tolist(), first.labels.tolist(), len(second)) == ([0.5, -1.25], [0, 1], 0)
    assert score_detections([first, second], examples, classes, "area").mean == 0.5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0 1 2 3", "expected"),
        ("other 1 1 1 9 9", "not in this split"),
        ("val-0 nan 1 1 9 9", "finite"),
    ],
)
def test_a_wrong_result_line_is_named(tmp_path, line, message):
    dataset = open_dataset("demo", "detection")
    (tmp_path / "comp4_det_test_7.txt").write_text(f"val-0 1 1 1 9 9\n{line}\n")
    with pytest.raises(InputError, match=f"_7.txt, line 2: .*{message}"):
        read_results(tmp_path, dataset, dataset.split("val"))


@pytest.mark.parametrize("split", ["test", "train", "all"])
def test_results_use_the_ids_of_the_split_that_is_scored(tmp_path, split):
    for name, categories in (("train", ("ball", "cone")), ("test", ("cone", "ball"))):
        document = coco({"a.jpg": [("ball", (10, 10, 30, 30))]}, categories)
        put(put_images(tmp_path, f"set/{name}/a.jpg") / f"set/{name}/coco.json", document)
    dataset, path = open_dataset(tmp_path / "set"), tmp_path / "results.json"
    examples = dataset.split(split)
    perfect = [Detections.of(example.objects.boxes, [0.9], [0]) for example in examples]
    write_results(path, dataset, examples, perfect)
    ids = [entry["category_id"] for entry in json.loads(path.read_text())]
    assert ids == {"test": [2], "train": [1], "all": [2, 1]}[split]
    assert [found.labels.tolist() for found in read_results(path, dataset, examples)] == [
        [0]
    ] * len(ids)
