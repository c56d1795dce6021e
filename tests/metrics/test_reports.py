"""`spp evaluate` and `spp score`: their tables, their JSON, and the page in a browser."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image

import spp_jax
from spp_jax.classify import ErrorRates, evaluate
from spp_jax.classify.evaluation import examine
from spp_jax.cli import scoring
from spp_jax.cli.scorecards import say_scores
from spp_jax.data import Example, open_dataset
from spp_jax.data.fitted import Seen
from spp_jax.data.images.decoding import UnreadableImageError, attempt, read_image
from spp_jax.data.predictions import Prediction
from spp_jax.models.pretrained.imagenet import imagenet_classes
from tests.samples import COLOURS, FIXTURES, class_folders, scene_folder

CAT, DOG = '<img src=x onerror="document.title=1">', "</script><b>{{ 7*7 }} 绿灯 &amp;"
FILE = "a&amp;' onload='x #%41.png"
BROWSER_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


def coco_files(folder, objects, results, names=(CAT, DOG), files=(FILE, "b.png", "c.png")):
    """Rows are an image's index, a class's and a COCO box; and for results a score."""
    (data := folder / "data").mkdir()
    for index, name in enumerate(files):
        Image.new("RGB", (200, 100), (index % 256, index // 256 * 40, 90)).save(data / name)

    def entry(image, label, box, score=None):
        return {"image_id": image, "category_id": label + 1, "bbox": box, "score": score}

    document = {
        "images": [{"id": i, "file_name": name} for i, name in enumerate(files)],
        "categories": [{"id": i + 1, "name": name} for i, name in enumerate(names)],
        "annotations": [entry(*row) | {"id": i} for i, row in enumerate(objects)],
    }
    (data / "boxes.json").write_text(json.dumps(document), "utf-8")
    (folder / "found.json").write_text(json.dumps([entry(*row) for row in results]), "utf-8")
    return "score", "--data", data, "--results", folder / "found.json"


@pytest.fixture
def score(tmp_path):
    """The first image has a wrong class and a stray box, the second a miss, and the third none."""
    left, right = [20, 10, 40, 50], [120, 30, 60, 60]
    objects = [(0, 0, left), (1, 1, right), (2, 1, left)]
    results = [(0, 1, left, 0.8), (0, 0, right, 0.9), (1, 1, right, 0.1), (2, 1, left, 0.7)]
    return coco_files(tmp_path, objects, results)


@dataclass
class ByColour:
    """A classifier that takes green for blue."""

    classes: tuple[str, ...] = ("red", "blue", DOG)
    seen: Seen = Seen()

    def predictions(self, images):
        for pixels in (attempt(read_image, each) for each in images):
            if isinstance(pixels, UnreadableImageError):
                yield pixels
            else:
                red = pixels[..., 0].mean() / 255
                yield Prediction(np.array([red, 1 - red, 0]), self.classes)


def counts(record):
    return {
        name: (each["found"], each["missed"], each["false_alarms"])
        for name, each in record["per_class"].items()
    }


def files_under(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_probabilities_are_counted_from_a_stated_confidence(spp, score):
    record = json.loads(spp(*score, "--json")[1])
    assert counts(record) == {CAT: (0, 1, 1), DOG: (1, 1, 1)}
    assert record["cutoff"] == {"conf": 0.25, "all_labels": True}
    errors = {"missed": 1, "wrong_class": 1, "loose_box": 0, "duplicate": 0, "background": 1}
    assert record["overall"]["errors"] == errors
    assert {"truth": DOG, "predicted": None, "count": 1} in record["confusion"]
    lower = json.loads(spp(*score, "--json", "--conf", 0.1)[1])
    assert (counts(lower)[DOG], lower["AP"]) == ((2, 0, 1), record["AP"])
    assert counts(json.loads(spp(*score, "--json", "--threshold", 0.1)[1])) == counts(record)
    text = spp(*score)[1]
    assert "a confidence of at least 0.25" in text
    assert re.search(rf"0.500 +0.500 +0.500 +1 +1 +1  {re.escape(DOG)}\n", text)


def test_other_scores_are_counted_as_detect_counts_them(spp, tmp_path):
    box = [20, 10, 40, 50]
    results = [(0, 0, box, 2.0), (0, 1, box, 1.0), (1, 1, box, -1.0)]
    score = coco_files(tmp_path, [(0, 0, box), (1, 1, box)], results)
    flags = [(), ("--all-labels",), ("--threshold=-2",)]
    dogs = [counts(json.loads(spp(*score, "--json", *each)[1]))[DOG] for each in flags]
    assert dogs == [(0, 1, 0), (0, 1, 1), (1, 0, 1)]
    status, _, complaint = spp(*score, "--conf", 0.5)
    assert (status, "use --threshold" in complaint) == (2, True)


@pytest.mark.parametrize(
    "flags",
    [
        ("--conf", 50),
        ("--threshold", "nan"),
        ("--max-detections", 300),
        ("--max-detections", 0, "--metric", "coco"),
    ],
)
def test_a_wrong_flag_is_named(spp, score, flags):
    status, out, complaint = spp(*score, *flags)
    assert (status, out, flags[0] in complaint) == (2, "", True)


def test_coco_s_limit_is_warned_of_and_can_be_raised(spp, tmp_path):
    boxes = [[10 * x, 10 * y, 8, 8] for x in range(15) for y in range(10)]
    rows = [(0, 0, box) for box in boxes]
    score = (
        *coco_files(tmp_path, rows, [(*row, 0.9) for row in rows]),
        "--metric",
        "coco",
        "--json",
    )
    _, out, warnings = spp(*score)
    assert json.loads(out)["mAP"] == pytest.approx(67 / 101)
    assert "--max-detections to 150" in warnings
    assert "--max-detections to 150" in json.loads(out)["notes"][0]
    _, out, warnings = spp(*score, "--max-detections", 150)
    assert (json.loads(out)["mAP"], "--max-detections" in warnings) == (1, False)


def test_the_dataset_s_encoding_can_be_named(spp, tmp_path):
    (data := tmp_path / "data").mkdir()
    Image.new("RGB", (50, 50)).save(data / "a.png")
    rows = "filename,class,xmin,ymin,xmax,ymax\na.png,кот,5,5,30,30\n"
    (data / "boxes.csv").write_bytes(rows.encode("koi8-r"))
    (results := tmp_path / "none.json").write_text("[]", "utf-8")
    out = spp("score", "--data", data, "--results", results, "--encoding", "koi8-r", "--json")[1]
    assert counts(json.loads(out)) == {"кот": (0, 1, 0)}


def test_score_agrees_with_evaluate_on_its_results(spp, tmp_path, capsys):
    data, model = scene_folder(tmp_path / "data", 1, 2), FIXTURES.with_name("format2") / "learned"
    flags = ("--data", data, "--results", tmp_path / "found.json", "--json")
    evaluated = json.loads(spp("evaluate", model, *flags, "--report", tmp_path / "report")[1])
    scored = json.loads(spp("score", *flags)[1])
    assert evaluated["overall"]["found"] > 0
    assert scored == {key: evaluated[key] for key in scored}
    assert "split <bdi>test" in (tmp_path / "report/index.html").read_text("utf-8")
    dataset = open_dataset(data)
    record = say_scores(spp_jax.load(model), dataset.split("test"), dataset.classes)
    assert counts(record) == counts(evaluated)
    assert "false alarms  class" in capsys.readouterr().out


def test_a_classifier_has_an_accuracy_for_each_class(spp, tmp_path, monkeypatch):
    data = class_folders(tmp_path / "data", 4)
    dataset = open_dataset(data)
    model = ByColour(seen=Seen.of(dataset.examples[:2]))
    monkeypatch.setattr(scoring, "open_models", lambda names: [model])
    (data / "red" / "0.png").write_text("?", "utf-8")
    _, out, warnings = spp("evaluate", "model", "--data", data, "--json")
    record = json.loads(out)
    accuracies = {name: each["accuracy"] for name, each in record["per_class"].items()}
    assert accuracies == {"blue": 1, "green": 0, "red": 0.75}
    assert (record["top1_error"], record["images"]) == (pytest.approx(5 / 12), 12)
    assert (record["fitted_images"], len(record["unreadable"])) == (2, 1)
    assert "fitted on 2 of the 12" in record["notes"][0] in warnings
    assert "green  (4 taken for blue)" in spp("evaluate", "model", "--data", data)[1]
    assert "--conf is for detectors" in spp("evaluate", "model", "--data", data, "--conf", 0)[2]


def test_wordnet_ids_are_matched_and_named():
    (first, name), (_, other) = list(imagenet_classes().items())[:2]
    model = ByColour(tuple(imagenet_classes().values()))
    pixels = (np.full((4, 4, 3), COLOURS[colour], np.uint8) for colour in ("red", "blue"))
    examples = [Example("x", each, 0) for each in pixels]
    examination = examine(model, examples, [first])
    assert (examination.classes, examination.titles[0]) == ((first, other), f"{name} ({first})")
    assert examination.answers.given.tolist() == [0, 1]
    assert evaluate(model, examples, [first]) == ErrorRates(0.5, 0, 2)


@pytest.mark.parametrize("in_the_way", ["report", "report/index.html", "report/pictures"])
def test_a_report_is_refused_before_any_work_if_a_file_is_in_its_way(spp, tmp_path, in_the_way):
    (mine := tmp_path / in_the_way).parent.mkdir(exist_ok=True)
    mine.write_text("<html>mine</html>", "utf-8")
    for command in (("evaluate", "absent"), ("score", "--results", "absent")):
        status, _, complaint = spp(*command, "--data", "absent", "--report", tmp_path / "report")
        assert (status, str(mine) in complaint) == (2, True)
    assert files_under(tmp_path) == {mine: b"<html>mine</html>"}


def test_a_report_replaces_an_earlier_one_and_nothing_else(spp, score, tmp_path):
    folder = tmp_path / "report"
    assert spp(*score, "--report", folder)[0] == 0
    first = files_under(folder)
    assert spp(*score, "--report", folder)[0] == 0
    assert files_under(folder) == first
    retouched = next(path for path in first if path.suffix == ".jpg")
    mine = dict.fromkeys([retouched, folder / "pictures/spp-1.jpg", folder / "notes.txt"], b"mine")
    for path, content in mine.items():
        path.write_bytes(content)
    assert spp(*score, "--report", folder, "--conf", 0.85)[0] == 0
    shown = re.findall(r'<img src="(pictures/[^"]+)"', (folder / "index.html").read_text("utf-8"))
    now = files_under(folder)
    assert mine.items() <= now.items()
    assert set(now) == {*mine, *(folder / name for name in ("index.html", *shown))}


def test_a_report_inside_a_dataset_does_not_join_it(spp, tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "open_models", lambda names: [ByColour()])
    data = class_folders(tmp_path / "data", 2)
    assert spp("evaluate", "model", "--data", data, "--report", data / "report")[0] == 0
    assert list((data / "report").rglob("*.jpg"))
    assert (open_dataset(data).classes, len(open_dataset(data).examples)) == (tuple(COLOURS), 6)


def test_a_report_needs_neither_jax_nor_matplotlib(score, tmp_path):
    code = "import sys; from spp_jax.cli.main import main; assert not main(sys.argv[1:]); "
    code += "import spp_jax.loading, spp_jax.detect.running; "  # All else that evaluate needs.
    code += "assert not {'jax', 'flax', 'matplotlib'} & set(sys.modules)"
    command = [sys.executable, "-c", code, *map(os.fspath, score), "--report", tmp_path / "report"]
    subprocess.run(command, check=True, capture_output=True)
    assert (tmp_path / "report/index.html").exists()


@pytest.fixture(scope="module")
def browser(chromium):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=BROWSER_FLAGS)


@pytest.fixture
def report(spp, browser, tmp_path):
    """Opens a command's report. It must raise no error, and ask for nothing outside its folder."""
    page, folder, faults, requests = browser.new_page(offline=True), tmp_path / "report #1", [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))

    def opened(*command):
        status, _, complaint = spp(*command, "--report", folder)
        assert status == 0, complaint
        page.goto((folder / "index.html").as_uri())
        assert page.evaluate(
            "[...document.images].every(each => each.closest('[hidden]') || each.naturalWidth)"
        )
        return page

    yield opened
    page.close()
    assert not faults
    assert all(url.startswith(folder.as_uri()) for url in requests)


def shown(page):
    return page.locator("#images .card:visible .file").all_inner_texts()


def test_a_detector_s_page(report, score):
    page = report(*score)
    assert "at least 0.25" in page.inner_text("#rule")
    assert page.locator("#classes tbody th").all_inner_texts() == [CAT, DOG]
    assert page.locator("img[src=x], [onerror], [onload]").count() == 0
    assert shown(page) == [f"data/{FILE}", "data/b.png"]
    truth, found = page.locator("#images .card").first.locator(".picture").all()
    assert truth.locator(".box.wrong_class").text_content() == CAT
    assert found.locator(".box.wrong_class").text_content() == f"{DOG} 80%"
    frame, box = found.locator("img").bounding_box(), found.locator(".background").bounding_box()
    place = [box["x"] - frame["x"], box["y"] - frame["y"], box["width"], box["height"]]
    assert np.multiply(place, 200 / frame["width"]) == pytest.approx([120, 30, 60, 60], abs=0.5)
    suspects = page.locator("#labels figcaption").all_inner_texts()
    assert [each.splitlines()[:2] for each in suspects] == [
        [f"{CAT} 90%", "Not labelled"],
        [f"{DOG} 80%", f"Labelled {CAT}"],
    ]

    page.select_option("#kind-filter", "missed")
    assert shown(page) == ["data/b.png"]
    page.select_option("#class-filter", label=CAT)
    assert shown(page) == []
    page.click("#confusion .narrow button")
    assert shown(page) == [f"data/{FILE}"]
    page.click("#images .card:visible")
    assert page.locator("dialog[open] .box").count() == 3
    page.keyboard.press("Escape")
    page.locator("#classes tbody th button").last.click()
    assert page.inner_text("#charted") == DOG
    assert "80.0% with --conf 0" in page.inner_text("#sweep-note")
    for _ in range(2):
        page.click("#classes thead >> text=Found")
    assert page.locator("#classes tbody th").all_inner_texts() == [DOG, CAT]


@pytest.mark.parametrize(("score_given", "says"), [(None, "1 missed"), (3.0, "No image has an")])
def test_pages_with_no_detection_and_with_no_error(report, tmp_path, score_given, says):
    row = (0, 0, [20, 10, 40, 50])
    page = report(*coco_files(tmp_path, [row], [(*row, score_given)] if score_given else []))
    assert says in page.inner_text("#images")


def test_a_large_report_shows_a_part_at_a_time_and_has_every_class(report, tmp_path):
    names, files = [f"c{n}" for n in range(100)], [f"{n}.png" for n in range(500)]
    objects = [(n, max(0, n - 400), [20, 10, 40, 50]) for n in range(500)]
    page = report(*coco_files(tmp_path, objects, [(0, 1, [0, 0, 9, 9], 0.5)], names, files))
    assert "400 of the 500 images" in page.inner_text("#images > p")
    assert len(shown(page)) == 10
    page.click("#images .more")
    assert (len(shown(page)), page.locator("#images .box").count()) == (20, 21)
    page.select_option("#class-filter", label="c99")
    assert shown(page) == ["data/499.png"]


def test_a_classifier_s_page(report, tmp_path, monkeypatch):
    data = class_folders(tmp_path / "data", 3)
    (data / "blue/0.png").rename(data / "red" / FILE)
    model = ByColour(seen=Seen.of(open_dataset(data).examples))
    monkeypatch.setattr(scoring, "open_models", lambda names: [model])
    page = report("evaluate", CAT, "--data", data)
    assert page.inner_text("h1") == CAT
    assert "fitted on all 9 images" in page.inner_text("header [role=alert]")
    rows = [row.split()[:2] for row in page.locator("#classes tbody tr").all_inner_texts()]
    assert rows == [["green", "0.0%"], ["red", "75.0%"], ["blue", "100.0%"]]
    assert len(shown(page)) == 4
    page.click(".matrix .slip >> text=1")
    assert shown(page) == [f"red/{FILE}"]
