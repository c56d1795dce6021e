"""Files that could pass for something else than they are."""

import ntpath
import os
import re
import shutil
from pathlib import Path

import pytest

from spp_jax import InputError
from spp_jax.data import open_dataset
from spp_jax.data.inspection import inspect_dataset
from spp_jax.data.inventory import Inventory
from spp_jax.data.results import read_results
from tests.data.layouts import (
    CLASSES,
    SCENES,
    WRITERS,
    Scene,
    boxes_of,
    coco,
    mentions,
    put,
    put_images,
    scenes_of,
    split_sizes,
    voc,
    write_dataset,
)
from tests.samples import voc_object, voc_xml

BOX = (10, 10, 30, 40)
ZEBRA = (CLASSES[0], BOX)
ROW = "0 0.25 0.5 0.25 0.6\n"
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00ff\nsize 1234\n"


def table(root, text):
    put(put_images(root, *(f"{name}.jpg" for name in "abcd")) / "labels.csv", text)
    return open_dataset(root)


def names_in(examples):
    return [example.name for example in examples]


@pytest.mark.parametrize(
    ("first", "used", "is_reported"),
    [
        ("Class names", 0, True),
        ("# birds", 1, True),
        ("label", 2, False),
        ("bird", 0, False),
        ("2", 1, True),
        ("2", 2, False),
        ("747", 0, False),
        ("类别", 1, True),
        ("Linnut", 1, True),
    ],
)
@pytest.mark.parametrize("config", ["", "names: mine.txt"])
def test_a_heading_in_a_list_of_classes(tmp_path, first, used, is_reported, config):
    put(put_images(tmp_path, "images/a.jpg") / "labels/a.txt", f"{used} .5 .5 .5 .5")
    put(tmp_path / ("mine.txt" if config else "classes.txt"), f"{first}\nwren\nowl\n")
    if config:
        put(tmp_path / "data.yaml", config)
    problems = open_dataset(tmp_path).problems
    assert ["like a heading" in text and first in text for text in problems] == [True] * is_reported


def test_an_unlabelled_copy_is_not_background(tmp_path):
    images = write_dataset(tmp_path, "yolo") / "images"
    shutil.copy(images / "train/a.jpg", images / "val/again.jpg")
    (images / "train/link.jpg").symlink_to("a.jpg")
    put(images / "val/wall.jpg")
    dataset = open_dataset(tmp_path)
    assert scenes_of(dataset) == (*SCENES, Scene("val", "wall", ()))
    assert mentions(dataset, "a copy of", "again.jpg", "link.jpg", "left out")


@pytest.mark.parametrize("format", [*WRITERS, "folders"])
def test_copies_whose_labels_disagree_are_reported_as_that(tmp_path, format):
    if format == "folders":
        first, *others = (put(tmp_path / f"{name}.jpg") for name in ("a/0", "a/same", "b/other"))
    else:
        objects = {"0": (ZEBRA,), "same": (ZEBRA,), "other": ()}
        write_dataset(tmp_path, format, scenes=[Scene("train", *each) for each in objects.items()])
        first, *others = (tmp_path / f"images/train/{name}.jpg" for name in objects)
    for other in others:
        shutil.copy(first, other)
    gravest, *rest = inspect_dataset(open_dataset(tmp_path))["problems"]
    assert "labels disagree" in gravest and "other.jpg" in gravest and "same.jpg" not in gravest
    assert any("same.jpg" in text and "two files" in text for text in rest)


@pytest.mark.parametrize("config", ["train: train.txt\nval: val.txt\n", ""])
def test_a_listed_image_with_no_label_file_is_background(tmp_path, config):
    put_images(
        tmp_path, *(f"images/{name}.jpg" for name in ("x/a", "x/b", "none/c", "none/unlisted"))
    )
    for name in "ab":
        put(tmp_path / f"labels/x/{name}.txt", ROW)
    put(tmp_path / "train.txt", "images/x/a.jpg\nimages/none/c.jpg")
    put(tmp_path / "val.txt", "images/x/b.jpg")
    put(tmp_path / "data.yaml", f"{config}names: [cat]")
    dataset = open_dataset(tmp_path)
    assert (names_in(dataset.split("train")), len(dataset.examples)) == (["a", "c"], 3)


def test_images_named_like_a_licence_keep_their_labels(tmp_path):
    put(put_images(tmp_path, "license_plate.jpg") / "license_plate.txt", ROW)
    put(tmp_path / "LICENSE.txt", "All rights reserved")
    assert boxes_of(open_dataset(tmp_path)) == [list(BOX)]


@pytest.mark.parametrize(
    ("headings", "cells", "classes", "named"),
    [
        ("Tier,area", "cat,600", ("cat",), "Tier"),
        ("Tier,seen by", "cat,me", ("object",), "Tier, seen by"),
        ("kind", "3", ("object",), "kind"),
    ],
)
def test_boxes_whose_classes_have_an_unknown_heading(tmp_path, headings, cells, classes, named):
    dataset = table(tmp_path, f"file,xmin,ymin,xmax,ymax,{headings}\na.jpg,1,2,30,40,{cells}")
    assert dataset.classes == classes
    assert mentions(dataset, named, "class, label")


@pytest.mark.parametrize(
    ("heading", "cells", "splits"),
    [
        ("is_valid", "False FALSE True true", ("train", "val")),
        ("Is Train", "1 1 0 0", ("train", "test")),
        ("is_test", "no no yes yes", ("train", "test")),
        ("stage", "Training train valid val", ("train", "val")),
    ],
)
@pytest.mark.parametrize("box", [("", ""), (",xmin,ymin,xmax,ymax", ",1,2,30,40")])
def test_a_column_of_flags_gives_splits(tmp_path, heading, cells, splits, box):
    rows = (
        f"{name}.jpg,x,{cell}{box[1]}" for name, cell in zip("abcd", cells.split(), strict=True)
    )
    dataset = table(tmp_path, "\n".join([f"file,label,{heading}{box[0]}", *rows]))
    assert [names_in(dataset.splits[split]) for split in splits] == [["a", "b"], ["c", "d"]]
    assert not dataset.problems


def splits_of(dataset):
    found = {e.name: split for split, examples in dataset.splits.items() for e in examples}
    return " ".join(found.get(name, "-") for name in "abcd")


@pytest.mark.parametrize(
    ("headings", "cells", "folders", "splits"),
    [
        ("is_valid", "0 1 0 0", "train train test test", "train val test test"),
        ("is_valid", "1 1 1 1", "train train test test", "train train test test"),
        ("is_train", "Y Y N N", "train train val test", "train train val test"),
        ("is_valid,is_test", "1,0 0,1 0,0 1,1", "x x x x", "val test train test"),
        ("is_train,is_test", "1,0 0,1 0,0 1,", "x x x x", "train test val train"),
        ("is_train,is_val,is_test", "1,0,0 0,1,0 0,0,1 0,0,0", "x x x x", "train val test -"),
        ("dataset,is_valid", "x,0 x,0 x,1 x,1", "x x x x", "train train val val"),
        ("dataset,stage", "x,train x,val x,test x,test", "x x x x", "train val test test"),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("box", [("", ""), (",xmin,ymin,xmax,ymax", ",1,2,30,40")])
def test_no_column_hides_a_split(tmp_path, headings, cells, folders, splits, box):
    images = (f"{folder}/{name}.jpg" for folder, name in zip(folders.split(), "abcd", strict=True))
    rows = (f"{n}.jpg,x,{cell}{box[1]}" for n, cell in zip("abcd", cells.split(), strict=True))
    text = "\n".join([f"file,label,{headings}{box[0]}", *rows])
    put(put_images(tmp_path, *images) / "labels.csv", text)
    assert splits_of(open_dataset(tmp_path)) == splits


def test_a_test_image_that_its_row_trains_on_is_reported(tmp_path):
    put_images(tmp_path, "train/a.jpg", "test/b.jpg", "test/c.jpg")
    put(tmp_path / "labels.csv", "file,label,is_test\na.jpg,x,0\nb.jpg,x,0\nc.jpg,x,1")
    assert mentions(open_dataset(tmp_path), "b.jpg", "puts it in train")


def test_is_train_among_other_vehicles_is_a_class(tmp_path):
    dataset = table(tmp_path, "file,is_car,is_bus,is_train\na.jpg,1,0,0\nb.jpg,0,1,0\nc.jpg,0,0,1")
    assert (dataset.classes, dataset.splits) == (("is_bus", "is_car", "is_train"), {})


def test_splits_are_judged_on_every_row(tmp_path):
    rows = [f"{i}.jpg,1,2,30,40,{'train' if i < 900 else 'val'}" for i in range(905)]
    dataset = table(tmp_path / "boxes", "\n".join(["file,xmin,ymin,xmax,ymax,phase", *rows]))
    assert (dataset.classes, split_sizes(dataset)) == (("object",), {"train": 900, "val": 5})
    for heading in ("file,phase\n", ""):
        with pytest.raises(InputError, match="no column of classes"):
            table(tmp_path / "labels", heading + "\n".join(rows).replace("1,2,30,40,", ""))


@pytest.mark.parametrize(("headings", "cells"), [("fold", "0 1"), ("split,by", "train,me val,you")])
def test_classes_from_an_unknown_column_are_a_guess(tmp_path, headings, cells):
    rows = (f"{name}.jpg,{cell}" for name, cell in zip("abcd", cells.split() * 2, strict=True))
    dataset = table(tmp_path, "\n".join([f"file,{headings}", *rows]))
    assert mentions(dataset, f"({headings.split(',')[-1]})", "taken from another")


@pytest.mark.parametrize(
    "text",
    [
        "filename,split\na.jpg,train\nb.jpg,train\nc.jpg,val\nd.jpg,val",
        "filename,stage\na.jpg,train\nb.jpg,train\nc.jpg,test\nd.jpg,test",
        "filename,width\na.jpg,80\nb.jpg,80",
        "a.jpg,train\nb.jpg,val",
    ],
    ids=range(4),
)
def test_a_table_with_no_classes_is_refused_unless_folders_give_them(tmp_path, text):
    with pytest.raises(InputError, match=r"labels\.csv: the table has no column of classes"):
        table(tmp_path / "flat", text)
    put(put_images(tmp_path, "x/cat/a.jpg", "x/dog/b.jpg") / "x/labels.csv", text)
    assert open_dataset(tmp_path / "x").classes == ("cat", "dog")


@pytest.mark.parametrize(
    "text",
    [
        "file,class,xmin,ymin,xmax,ymax\na.jpg,p,1,2,30,40\nb.jpg,q,1,2,30,40\nYhteensä,2,2,4,60,80",
        "id,class,xmin,ymin,xmax,ymax\na,p,1,2,30,40\nb,q,1,2,30,40\nGrand total:,,2,4,60,80",
        "file,class\na.jpg,p\nb.jpg,q\nTotal,2",
        "file,p,q\na.jpg,1,0\nb.jpg,0,1\nSum,1,1",
    ],
    ids=range(4),
)
def test_a_row_of_totals_is_no_image(tmp_path, text):
    dataset = table(tmp_path, text)
    assert (names_in(dataset.examples), dataset.classes) == (["a", "b"], ("p", "q"))
    assert mentions(dataset, "row of totals")
    assert not mentions(dataset, "not found")


@pytest.mark.parametrize(
    ("heading", "cell", "is_reported"),
    [("labels", "sun sea", True), ("label", "sun;sea", True), ("label", "sea lion", False)],
)
def test_cells_that_may_be_lists(tmp_path, heading, cell, is_reported):
    dataset = table(tmp_path, f"file,{heading}\na.jpg,{cell}\nb.jpg,car")
    assert mentions(dataset, "may be a list", cell, heading) == is_reported


@pytest.mark.parametrize("format", WRITERS)
def test_pointers_in_place_of_annotations_name_their_cure(tmp_path, format):
    for path in write_dataset(tmp_path, format).rglob("*.*"):
        if path.suffix != ".jpg":
            put(path, POINTER)
    with pytest.raises(InputError, match="git lfs pull"):
        open_dataset(tmp_path)


def test_one_pointer_is_listed_unless_it_is_a_whole_split(tmp_path):
    put(write_dataset(tmp_path / "voc", "voc") / "xml/train/a.xml", POINTER)
    assert mentions(open_dataset(tmp_path / "voc"), "a.xml", "git lfs pull")
    put(write_dataset(tmp_path / "coco", "coco") / "annotations/instances_train2017.json", POINTER)
    with pytest.raises(InputError, match=r"train2017\.json.*git lfs pull"):
        open_dataset(tmp_path / "coco")


@pytest.mark.parametrize(
    ("suffix", "row"),
    [
        (".txt", "24 16 72 48 1"),
        (".txt", "car 24 16 72 48"),
        (".json", '{"rect": 1}'),
        (".json", '{"car": [24, 16, 72, 48]}'),
        (".xml", "<doc><xmin>1</xmin></doc>"),
    ],
)
@pytest.mark.parametrize("task", [None, "classification"])
def test_unreadable_annotations_do_not_make_their_folders_classes(tmp_path, suffix, row, task):
    for day in ("monday", "tuesday"):
        put_images(tmp_path, f"{day}/{day}_left.jpg", f"{day}/{day}_right.jpg")
        put(tmp_path / day / f"{day}{suffix}", row)
    with pytest.raises(InputError, match=f"{re.escape(row)}.*x_centre.*--format folders"):
        open_dataset(tmp_path, task)
    assert open_dataset(tmp_path, format="folders").classes == ("monday", "tuesday")


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".txt", "2 cats in a box, 1girl, 2019-04-01 12:30:05, 800 x 600"),
        (".jpg.json", '{"title": "box", "geoData": {"latitude": 0.0, "longitude": 0.0}}'),
        (".json", '{"width": 80, "height": 50, "exif": "{\\"Area\\": \\"[1, 2, 3, 4]\\"}"}'),
        (".xml", "<photo><title>points</title></photo>"),
    ],
    ids=range(4),
)
def test_captions_and_metadata_leave_class_folders_readable(tmp_path, suffix, text):
    for name in ("cat/a", "cat/b", "dog/c", "dog/d"):
        put(put_images(tmp_path, f"{name}.jpg") / f"{name}{suffix}", text)
    dataset = open_dataset(tmp_path)
    assert (dataset.classes, len(dataset.examples)) == (("cat", "dog"), 4)


def test_counting_from_zero_is_no_fault(tmp_path):
    put(
        put_images(tmp_path, "a.jpg") / "a.xml",
        voc_xml(voc_object(box=(0, 0, 81, 50)), size=(80, 50)),
    )
    dataset = open_dataset(tmp_path)
    assert (boxes_of(dataset), dataset.problems) == ([[0, 0, 80, 50]], ())


def test_commands_warn_of_the_gravest_problem(tmp_path, caplog):
    for name in "abc":
        put(put_images(tmp_path, f"{name}.jpg") / f"{name}.xml", voc(("x", (9, 9, 900, 40))))
    put(tmp_path / "z.xml", voc(("x", BOX)))
    assert "clipped" in open_dataset(tmp_path, "detection").problems[-1]
    assert "not found" in caplog.text and "clipped" not in caplog.text


@pytest.mark.parametrize("format", WRITERS)
def test_an_exact_copy_of_a_box_is_dropped(tmp_path, format):
    other = (CLASSES[1], BOX)
    write_dataset(tmp_path, format, scenes=[Scene("train", "a", (ZEBRA, other, ZEBRA))])
    dataset = open_dataset(tmp_path)
    assert sorted(dataset.examples[0].objects.labels) == [0, 1]
    assert mentions(dataset, "annotated twice", "dropped")


@pytest.mark.parametrize(
    "source", ["other/../set", "alias", "deep/../set", "../{0}/set/data.yaml", "set"]
)
@pytest.mark.parametrize("base", ["", "path: {1}/set", "path: {1}/alias", "path: ../alias"])
def test_a_file_is_one_file_however_its_path_is_spelt(tmp_path, monkeypatch, source, base):
    config = write_dataset(tmp_path / "set", "yolo") / "data.yaml"
    put(config, config.read_text("utf-8") + base.format(None, tmp_path))
    (tmp_path / "other").mkdir()
    (tmp_path / "alias").symlink_to("set")
    (tmp_path / "deep").symlink_to("other")
    monkeypatch.chdir(tmp_path)
    dataset = open_dataset(source.format(tmp_path.name))
    assert (scenes_of(dataset), len(dataset.examples), dataset.problems) == (SCENES, 4, ())


def test_links_to_one_image_are_one_example(tmp_path):
    put_images(tmp_path, "boxes/a.jpg", "classes/cat/a.jpg", "classes/dog/b.jpg")
    for folder in ("boxes", "classes/cat"):
        (tmp_path / folder / "link.jpg").symlink_to("a.jpg")
    put(tmp_path / "boxes/x.json", coco({"a.jpg": [ZEBRA], "link.jpg": [ZEBRA]}))
    assert boxes_of(open_dataset(tmp_path / "boxes")) == [list(BOX)]
    assert names_in(open_dataset(tmp_path / "classes").examples) == ["cat/a.jpg", "dog/b.jpg"]


def test_a_folder_on_another_drive(monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda *_: ntpath.relpath("D:/photos", "C:/labels"))
    assert Inventory(Path("/labels")).parts(Path("/photos/train")) == ("photos", "train")


def detections(root, *ids):
    entry = {"category_id": 1, "bbox": [10, 10, 20, 30], "score": 0.9}
    return put(root / "results/found.json", [{"image_id": key, **entry} for key in ids])


@pytest.mark.parametrize(("ids", "count"), [([0], 1), ([2], 1), ([0, 2], 1), ([2, 2], 2)])
def test_results_for_a_file_with_two_ids_are_one_image_s(tmp_path, ids, count):
    document = coco({"a.jpg": [ZEBRA], "b.jpg": [], "./a.jpg": [ZEBRA]})
    dataset = open_dataset(put(put_images(tmp_path, "a.jpg", "b.jpg") / "x.json", document))
    found = read_results(detections(tmp_path, *ids), dataset, dataset.examples)
    assert list(map(len, found)) == [count, 0]


def test_each_split_keeps_its_own_id_for_a_shared_image(tmp_path):
    put_images(tmp_path, "a.jpg", "b.jpg", "c.jpg", "d.jpg")
    put(tmp_path / "train.json", coco({"a.jpg": [ZEBRA], "b.jpg": [], "d.jpg": []}))
    put(tmp_path / "test.json", coco({"c.jpg": [], "a.jpg": [ZEBRA]}))
    dataset = open_dataset(tmp_path)
    test = dataset.split("test")
    found = read_results(detections(tmp_path, 1), dataset, test)
    assert dict(zip(names_in(test), map(len, found), strict=True)) == {"a": 1, "c": 0}
    assert split_sizes(dataset) == {"train": 3, "test": 2}
