import json
import os
import shutil
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from PIL import Image

from spp_jax import InputError
from spp_jax.data import open_dataset
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import upright_size
from spp_jax.data.labels import LabelWriter
from tests.data.layouts import HEIGHT, WIDTH, mentions, objects_of, put, put_images, write_dataset

FORMATS = ("yolo", "coco", "voc", "labelme", "label-studio")
CLASSES = ("no", "007", "a: <b> & 'c' #1", "猫/犬", "None")
BOX = [10.25, 5, 30, 40.5]


def found_in(index):
    """Other boxes for each image, and none for every fourth."""
    count = index % 4
    boxes = [[index + 0.25, 2 * row, 30 + row, 40.5] for row in range(count)]
    return Detections.of(boxes, [1.0] * count, [(index + row) % 5 for row in range(count)])


def save(folder, format, images, classes=CLASSES, found=None, **options):
    with LabelWriter(folder, format, images, classes, **options) as labels:
        for index, image in enumerate(images):
            labels.add(image, upright_size(image), found_in(index + 1) if found is None else found)
    return labels


def photos(root, *names):
    return [put(root / "photos" / name) for name in names]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_reads_back(dataset, images):
    read = {example.image: objects_of(dataset, example) for example in dataset.examples}
    for index, image in enumerate(images, start=1):
        found = found_in(index)
        names = (CLASSES[label] for label in found.labels)
        assert read.pop(image) == tuple(zip(names, map(tuple, found.boxes.tolist()), strict=True))
    assert not read


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    "names",
    [
        "a.jpg a.png A.JPG b.2.jpg classes.jpg license_1.jpg train.jpg 50%20ü#.jpg",
        "a.jpg day1/a.jpg day2/a.jpg day2/old/a.jpg day2/old/b.jpg images/a.jpg labels/a.jpg",
        "train/a.jpg train/train/a.jpg val/a.jpg val/b.jpg",
    ],
    ids=["flat", "nested", "splits"],
)
def test_saved_labels_read_back_as_the_same_boxes(tmp_path, format, names):
    images = photos(tmp_path, *names.split())
    if len(list(tmp_path.rglob("*.*"))) < len(images):
        pytest.skip("this file system takes A.JPG for a.jpg")
    (exif := Image.Exif())[0x0112] = 6
    Image.new("RGB", (WIDTH, HEIGHT)).save(images[2], exif=exif)
    labels = save(tmp_path / "out", format, images)
    assert (labels.count, labels.image_folder) == (len(images), tmp_path / "photos")
    for options in ({"images": labels.image_folder}, {}):
        dataset = open_dataset(tmp_path / "out", **options)
        assert dataset.format == format
        assert_reads_back(dataset, images)
        expected = ["a model's predictions" in problem for problem in dataset.problems]
        assert expected == [True] * (format == "label-studio")


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("out", ["photos", "set/more"])
def test_labels_beside_their_images_or_inside_another_dataset(tmp_path, format, out):
    write_dataset(tmp_path / "set", "yolo")
    images = photos(tmp_path, "a.jpg", "b.jpg")
    save(tmp_path / out, format, images)
    assert_reads_back(open_dataset(tmp_path / out), images)


@pytest.mark.parametrize("format", FORMATS)
def test_an_interruption_keeps_what_was_done_and_makes_no_background(tmp_path, format):
    images = photos(tmp_path, "a.jpg", "b.jpg", "c.jpg", "d.jpg")
    labels = LabelWriter(tmp_path / "out", format, images, CLASSES)
    assert not (tmp_path / "out").exists()
    with pytest.raises(KeyboardInterrupt), labels:
        labels.add(images[0], (HEIGHT, WIDTH), found_in(1))
        assert_reads_back(open_dataset(tmp_path / "out"), images[:1])  # As a kill would leave it.
        labels.add(images[1], (HEIGHT, WIDTH), found_in(2))
        raise KeyboardInterrupt
    dataset = open_dataset(tmp_path / "out")
    assert_reads_back(dataset, images[:2])
    assert mentions(dataset, "no annotation", "c.jpg", "d.jpg")


@pytest.mark.parametrize("format", FORMATS)
def test_labels_are_replaced_only_when_asked(tmp_path, format):
    images, out = photos(tmp_path, "a.jpg", "b.jpg"), tmp_path / "out"
    save(out, format, images, found=Detections.of([BOX], [1], [0]))
    notes, before = put(out / "notes.md", "mine"), contents(out)
    with pytest.raises(InputError, match=r"already holds labels.*--overwrite"):
        LabelWriter(out, format, images, CLASSES)
    namesakes = [put(tmp_path / "others" / image.name) for image in images]
    with pytest.raises(InputError, match="labels for the images in"):
        LabelWriter(out, format, namesakes, CLASSES, overwrite=True)
    assert contents(out) == before
    save(out, format, images, overwrite=True)
    assert_reads_back(open_dataset(out), images)
    assert notes.read_text() == "mine"


@pytest.mark.parametrize("format", FORMATS)
def test_the_labels_of_other_images_are_never_lost(tmp_path, format):
    images, out = photos(tmp_path, "a.jpg", "day2/b.jpg", "day2/c.jpg"), tmp_path / "out"
    save(out, format, images[:2])
    if format in ("coco", "label-studio"):
        before = contents(out)
        with pytest.raises(InputError, match=r"labels of other images, such as a\.jpg"):
            LabelWriter(out, format, images[1:], CLASSES, overwrite=True)
        again = LabelWriter(out, format, images, CLASSES, overwrite=True)
        with pytest.raises(KeyboardInterrupt), again:
            again.add(images[0], (HEIGHT, WIDTH), found_in(3))
            raise KeyboardInterrupt
        assert contents(out) == before
    else:
        save(out, format, images[2:], found=found_in(3))
        assert_reads_back(open_dataset(out), images)


@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("yolo", "data.yaml"),
        ("yolo", "train.txt"),
        ("yolo", "labels"),
        ("yolo", "labels/train/a.txt"),
        ("voc", "a.xml"),
        ("labelme", "a.json"),
        ("coco", "annotations.json"),
        ("label-studio", "tasks.json"),
        ("label-studio", "labeling-interface.xml"),
    ],
)
def test_a_file_that_is_not_these_labels_is_never_replaced(tmp_path, format, name):
    put(tmp_path / "out" / name, '{"taken": "in Lisbon"}')
    with pytest.raises(InputError, match=os.path.basename(name)):  # noqa: PTH119
        LabelWriter(tmp_path / "out", format, photos(tmp_path, "a.jpg"), CLASSES, overwrite=True)


@pytest.mark.parametrize("format", FORMATS)
def test_frames_that_are_written_among_the_labels_as_they_come(tmp_path, format):
    frames = [tmp_path / f"out/images/clip-{index}.jpg" for index in range(2)]
    images = [*photos(tmp_path, "a.jpg"), frames[0]]
    with LabelWriter(tmp_path / "out", format, [*images, frames[1]], CLASSES) as labels:
        for index, image in enumerate(images, start=1):
            labels.add(put(image), (HEIGHT, WIDTH), found_in(index))
    assert_reads_back(open_dataset(tmp_path / "out"), images)


def test_what_lies_between_two_distant_folders_is_not_searched(tmp_path):
    images = [put(tmp_path / name) for name in ("home/me/a.jpg", "media/card/a.jpg")]
    put(tmp_path / "home/someone else/b.jpg")
    save(tmp_path / "out", "yolo", images)
    dataset = open_dataset(tmp_path / "out")
    assert_reads_back(dataset, images)
    assert not dataset.problems


def test_labels_that_appear_during_a_run_are_kept(tmp_path):
    (image,) = photos(tmp_path, "a.jpg")
    late = LabelWriter(tmp_path / "out", "voc", [image], CLASSES)
    save(tmp_path / "out", "voc", [image])
    with pytest.raises(InputError, match="already holds"):
        late.add(image, (HEIGHT, WIDTH), found_in(2))


def test_yolo_numbers_never_change_their_meaning(tmp_path):
    images, out = photos(tmp_path, "a.jpg", "b.jpg"), tmp_path / "out"
    save(out, "yolo", images, CLASSES[::-1])
    with pytest.raises(InputError, match=r"b\.txt .* numbers another model"):
        LabelWriter(out, "yolo", images[:1], CLASSES, overwrite=True)
    save(out, "yolo", images, overwrite=True)
    assert_reads_back(open_dataset(out), images)


def test_links_other_spellings_and_a_move(tmp_path, monkeypatch):
    root = put_images(tmp_path / "one", "photos/a.jpg", "disk/b.jpg")
    (root / "photos/day2").symlink_to("../disk")
    monkeypatch.chdir(root)
    save("out", "voc", ["disk/../photos/a.jpg", "photos/day2/b.jpg"])
    assert (root / "out/day2/b.xml").exists()
    monkeypatch.chdir(tmp_path)
    moved = shutil.move(root, tmp_path / "two")
    images = [moved / "photos/a.jpg", moved / "photos/day2/b.jpg"]
    assert_reads_back(open_dataset(moved / "out"), images)


@pytest.mark.parametrize("format", FORMATS)
def test_boxes_are_clipped_and_slivers_dropped(tmp_path, format):
    found = Detections.of(
        [[-5, -5, 900, 900], [79.5, 0, 99, 9], [np.nan, 0, 9, 9]], [1] * 3, [0] * 3
    )
    save(tmp_path / "out", format, photos(tmp_path, "a.jpg"), found=found)
    dataset = open_dataset(tmp_path / "out")
    assert objects_of(dataset, dataset.examples[0]) == (("no", (0, 0, WIDTH, HEIGHT)),)


def test_wrong_arguments_are_named(tmp_path):
    images = photos(tmp_path, "a.jpg")
    for arguments, message in (
        (("cvat", images, CLASSES), "--save-format must be"),
        (("voc", [], CLASSES), "one or more images"),
        (("voc", images, ["a\x07"]), "cannot be written"),
    ):
        with pytest.raises(InputError, match=message):
            LabelWriter(tmp_path / "out", *arguments)
    with pytest.raises(InputError, match="not one of the 1 classes"):
        save(tmp_path / "out", "voc", images, ["cat"])


@pytest.fixture
def saved(tmp_path):
    def save_as(format):
        found = Detections.of([[20, 10, 60, 25]], [0.0], [1])
        return save(
            tmp_path / format, format, photos(tmp_path, "day 1/a.jpg", "b.jpg"), found=found
        ).folder

    return save_as


def test_yolo_is_laid_out_as_cvat_imports_it(saved):
    out = saved("yolo")
    config = yaml.safe_load((out / "data.yaml").read_bytes())
    assert config == {"path": ".", "train": "train.txt", "names": dict(enumerate(CLASSES))}
    assert (out / "train.txt").read_text() == "images/train/day 1/a.jpg\nimages/train/b.jpg\n"
    row = (out / "labels/train/day 1/a.txt").read_text().split()
    assert (row[0], list(map(float, row[1:]))) == ("1", [0.5, 0.35, 0.5, 0.3])


def test_pycocotools_reads_the_coco_file(saved):
    index = pytest.importorskip("pycocotools.coco").COCO(saved("coco") / "annotations.json")
    (entry,) = index.loadAnns(index.getAnnIds(imgIds=1, iscrowd=False))
    assert (entry["bbox"], entry["area"]) == ([20, 10, 40, 15], 600)
    assert index.cats[entry["category_id"]]["name"] == "007"
    assert index.imgs[1] == {"id": 1, "file_name": "day 1/a.jpg", "height": 50, "width": 80}


def test_voc_counts_from_one_and_labelme_can_follow_its_path(saved, tmp_path):
    corners = ElementTree.parse(saved("voc") / "b.xml").find("object/bndbox")
    assert {c.tag: c.text for c in corners} == {
        "xmin": "21",
        "ymin": "11",
        "xmax": "60",
        "ymax": "25",
    }
    document = json.loads((file := saved("labelme") / "day 1/a.json").read_text())
    assert (file.parent / document["imagePath"]).samefile(tmp_path / "photos/day 1/a.jpg")
    assert (document["imageData"], document["shapes"][0]["points"]) == (None, [[20, 10], [60, 25]])


def test_label_studio_gets_predictions_in_percent_and_its_export_closes_the_loop(saved, tmp_path):
    out = saved("label-studio")
    tasks = json.loads((out / "tasks.json").read_text())
    (result,) = tasks[0]["predictions"][0]["result"]
    assert_allclose(
        [result["value"][key] for key in ("x", "y", "width", "height")], [25, 20, 50, 30]
    )
    assert unquote(tasks[0]["data"]["image"]) == "/data/local-files/?d=photos/day 1/a.jpg"
    control = ElementTree.parse(out / "labeling-interface.xml").find("RectangleLabels")
    assert (control.get("name"), control.get("toName")) == (result["from_name"], result["to_name"])
    assert tuple(label.get("value") for label in control) == CLASSES

    result["value"]["rectanglelabels"] = ["corrected"]
    tasks[0]["annotations"] = [{"result": [result]}]
    put(out / "project-1-at-noon.json", tasks)
    dataset = open_dataset(out)
    assert [objects_of(dataset, e) for e in dataset.examples] == [
        (("corrected", (20, 10, 60, 25)),)
    ]
    assert mentions(dataset, "b.jpg", "not annotated")
