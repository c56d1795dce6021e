import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from spp_jax import InputError
from spp_jax.data import open_dataset
from spp_jax.data.assembly import pairing
from spp_jax.data.fitness import require_boxes_to_learn, require_classes_to_learn
from spp_jax.data.inspection import inspect_dataset
from spp_jax.data.object_examples import one_example_per_object
from tests.data.layouts import (
    CLASSES,
    SCENES,
    WRITERS,
    Scene,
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

BALL = ("ball", (10, 10, 30, 40))
MOVED = tuple(Scene(s.split, s.name, (("zèbre", (1, 1, 9, 9)),)) for s in SCENES)
STRAYS = (
    "loose.png",
    "extra/s1.jpg",
    "drawn/0.jpg",
    "images/train/unlabelled.jpg",
    "images/train/raw.CR2",
    "misc/deep/er/s2.webp",
    "misc/settings.json",
    "notes/todo.txt",
    "notes/table.csv",
    "xml/train/broken.xml",
    "labels/train/orphan.txt",
)


def annotated(root, *stems):
    for stem in stems:
        put(put_images(root, f"{stem}.jpg") / f"{stem}.xml", voc(BALL))
    return root


def images_of(dataset, root):
    return [example.image.relative_to(root).as_posix() for example in dataset.examples]


@pytest.mark.parametrize("seed", range(32))
def test_every_file_is_used_or_accounted_for(tmp_path, seed):
    chance, format = random.Random(seed), [*WRITERS, "folders"][seed % 8]
    root = tmp_path / chance.choice([".", "export", "archive/test set"])
    scenes = [
        Scene(split, str(index), ((chance.choice(CLASSES), BALL[1]),))
        for split in ("train", "val")
        for index in range(chance.randint(2, 4))
    ]
    if format == "folders":
        put_images(root, *(f"{s.split}/{s.objects[0][0]}/{s.name}.jpg" for s in scenes))
    else:
        write_dataset(root, format, scenes=scenes)
    clean = {path for path in root.rglob("*") if path.is_file()}
    for name in chance.sample(STRAYS, chance.randint(1, len(STRAYS))):
        put(root / name, None if name.endswith(("jpg", "png", "webp")) else "stray")
    for folder in {"xml", "labels", "annotations"} & {path.name for path in root.iterdir()}:
        if chance.random() < 0.5:
            shutil.copytree(root / folder, root / f"{folder}_backup")

    dataset = open_dataset(tmp_path)
    used = [example.image for example in dataset.examples]
    assert dataset.format == format
    assert len(set(used)) == len({example.name for example in dataset.examples}) == len(used)
    assert {path for path in clean if path.suffix == ".jpg"} <= set(used)
    assert set(dataset.splits) == {"train", "val"}
    if format != "folders":
        assert sum(len(example.objects.boxes) for example in dataset.examples) == len(scenes)
    places = [p for group in inspect_dataset(dataset)["problem_groups"] for p in group["places"]]
    named = {Path(place.partition(" (")[0]) for place in places}
    assert {path for path in root.rglob("*") if path.is_file()} - clean <= named
    assert not clean & named


def test_the_same_boxes_in_every_format_are_read_once(tmp_path):
    dataset = open_dataset(write_dataset(tmp_path, *WRITERS))
    assert (dataset.format, scenes_of(dataset)) == ("voc", SCENES)
    assert all(mentions(dataset, f"--format {name}") for name in WRITERS if name != "voc")


def test_formats_that_disagree_are_refused_until_one_is_chosen(tmp_path):
    WRITERS["yolo"](write_dataset(tmp_path, "coco"), MOVED)
    with pytest.raises(InputError, match="--format yolo or --format coco"):
        open_dataset(tmp_path)
    assert scenes_of(open_dataset(tmp_path, format="coco")) == SCENES
    assert scenes_of(open_dataset(tmp_path, format="yolo")) == MOVED


def test_a_few_files_of_another_format_do_not_take_over(tmp_path):
    WRITERS["voc"](write_dataset(tmp_path, "yolo"), MOVED[:1])
    dataset = open_dataset(tmp_path)
    assert scenes_of(dataset) == SCENES
    assert mentions(dataset, "a.xml", "--format voc")


def test_one_xml_among_class_folders(tmp_path):
    annotated(put_images(tmp_path, "cat/1.jpg", "dog/0.jpg", "dog/1.jpg"), "cat/0")
    dataset = open_dataset(tmp_path)
    assert mentions(dataset, "no annotation", "3 times")
    assert mentions(dataset, "--format folders")
    assert len(open_dataset(tmp_path, "classification").examples) == 4


def test_a_table_beside_class_folders(tmp_path):
    put_images(tmp_path, "cat/a.jpg", "cat/b.jpg", "dog/c.jpg", "dog/d.jpg")
    put(tmp_path / "sizes.txt", "1 60 27 325 304")
    put(tmp_path / "index.csv", "file,label\na.jpg,0\nb.jpg,0\nc.jpg,1\nd.jpg,1")
    assert open_dataset(tmp_path).classes == ("cat", "dog")
    put(tmp_path / "index.csv", "file,label\na.jpg,in\nb.jpg,out\nc.jpg,in\nd.jpg,out")
    with pytest.raises(InputError, match="--format csv or --format folders"):
        open_dataset(tmp_path)


@pytest.mark.parametrize("other", ["Annotations_old", "Annotations - Copy", "v2", "backup/xml"])
def test_a_second_folder_of_annotations_is_left_out(tmp_path, other):
    put(put_images(tmp_path, "JPEGImages/a.jpg") / "Annotations/a.xml", voc(BALL))
    put(tmp_path / other / "a.xml", voc(BALL, BALL))
    dataset = open_dataset(tmp_path)
    assert [len(example.objects.boxes) for example in dataset.examples] == [1]
    assert mentions(dataset, other, "left out")


def test_a_backup_with_its_own_images_is_left_out_but_a_class_called_old_is_not(tmp_path):
    annotated(tmp_path, "young/a", "old/a")
    shutil.copytree(tmp_path / "young", tmp_path / "young (1)")
    assert [example.name for example in open_dataset(tmp_path).examples] == ["old/a", "young/a"]


def test_versions_that_rank_alike_are_refused_and_can_be_chosen(tmp_path):
    put(put_images(tmp_path, "images/a.jpg") / "labels_v1/a.xml", voc(BALL))
    put(tmp_path / "labels_v2/a.xml", voc())
    with pytest.raises(InputError, match=r"labels_v1 and .*labels_v2.*--images"):
        open_dataset(tmp_path)
    assert open_dataset(tmp_path / "labels_v1", images=tmp_path / "images").classes == ("ball",)


def test_a_file_of_everything_beside_those_of_the_splits(tmp_path):
    everything = coco({f"{s.split}/{s.name}.jpg": s.objects for s in SCENES})
    put(write_dataset(tmp_path, "coco") / "annotations/all.json", everything)
    dataset = open_dataset(tmp_path)
    assert (scenes_of(dataset), len(dataset.examples)) == (SCENES, 4)


@pytest.mark.parametrize(
    ("stated", "right", "wrong", "wrong_size"),
    [
        ("a.jpg", "photos/a.jpg", "drawn/a.jpg", (80, 50)),
        ("a.jpg", "images/a.png", "SegmentationClass/a.png", (80, 50)),
        ("a.png", "a.png", "a.jpg", (80, 50)),
        ("a.jpg", "large/a.jpg", "images/a.jpg", (40, 25)),
        ("C:\\shoot\\day2\\a.jpg", "day2/a.jpg", "day1/a.jpg", (80, 50)),
        ("renamed.jpg", "renamed.jpg", "other.jpg", (80, 50)),
    ],
)
def test_pairing_uses_all_the_evidence(tmp_path, stated, right, wrong, wrong_size):
    put(put_images(tmp_path, right) / "annotations/a.xml", voc(BALL, filename=stated))
    put(tmp_path / wrong, size=wrong_size)
    dataset = open_dataset(tmp_path)
    assert images_of(dataset, tmp_path) == [right]
    assert mentions(dataset, wrong, "left out")


def test_two_folders_of_images_that_rank_alike_are_refused(tmp_path):
    put(put_images(tmp_path, "left/a.jpg", "right/a.jpg") / "annotations/a.xml", voc(BALL))
    with pytest.raises(InputError, match=r"left.a\.jpg or .*right.a\.jpg.*--images"):
        open_dataset(tmp_path)
    dataset = open_dataset(tmp_path, images=tmp_path / "right")
    assert images_of(dataset, tmp_path) == ["right/a.jpg"]
    assert mentions(dataset, "left", "outside --images")


def test_a_missing_image_is_not_replaced_by_a_namesake(tmp_path):
    annotated(tmp_path, "train/0", "train/1", "test/0", "test/1")
    (tmp_path / "test/0.jpg").unlink()
    dataset = open_dataset(tmp_path)
    assert [e.image.parent.name for e in dataset.split("test")] == ["test", "test"]
    assert mentions(dataset, "0.xml", "not found")


@pytest.mark.parametrize("folder", ["images", "holiday"])
@pytest.mark.parametrize("source", ["one", "two/boxes.json"])
def test_images_in_a_sibling_folder(tmp_path, folder, source):
    put(put_images(tmp_path, f"{folder}/a.jpg") / "one/a.xml", voc(BALL))
    put(tmp_path / "two/boxes.json", coco({"a.jpg": []}))
    assert images_of(open_dataset(tmp_path / source), tmp_path) == [f"{folder}/a.jpg"]


def test_a_neighbouring_dataset_lends_no_images(tmp_path):
    put(annotated(tmp_path, "more images/a") / "mine/a.xml", voc(BALL))
    dataset = open_dataset(tmp_path / "mine")
    assert images_of(dataset, tmp_path) == ["mine/a.jpg"]
    assert mentions(dataset, "not found")


def test_pairing_many_namesakes_takes_linear_work(tmp_path, monkeypatch):
    weighed, weigh = [], pairing._evidence
    monkeypatch.setattr(pairing, "_evidence", lambda *a: weighed.append(1) or weigh(*a))
    for index in range(60):
        put(put_images(tmp_path, f"images/v{index}/0.jpg") / f"xml/v{index}/0.xml", voc(BALL))
    examples = open_dataset(tmp_path).examples
    assert [e.name for e in examples] == [f"xml/{e.image.parent.name}/0" for e in examples]
    assert len(weighed) <= len(examples) == 60


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("Training", "TEST"),
        ("pets/train", "pets/test"),
        ("test_data/train2017", "test_data/test2017"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("TrainSet/images", "testing_set/images"),
    ],
)
@pytest.mark.parametrize("has_boxes", [False, True])
def test_splits_survive_wrappers_spellings_and_strays(tmp_path, train, test, has_boxes):
    stems = [f"{split}/{name}/0" for split in (train, test) for name in ("cat", "dog")]
    stems.append("extra/cat/9")
    put_images(tmp_path, *(f"{stem}.jpg" for stem in stems))
    dataset = open_dataset(annotated(tmp_path, *stems) if has_boxes else tmp_path)
    assert (split_sizes(dataset), len(dataset.examples)) == ({"train": 2, "test": 2}, 4)
    assert dataset.classes == (("ball",) if has_boxes else ("cat", "dog"))
    assert mentions(dataset, "9.jpg", "left out")


@pytest.mark.parametrize(
    ("folders", "classes", "splits"),
    [
        ("bus train", "bus train", ""),
        ("bullet_train test_tube bus", "bullet_train bus test_tube", ""),
        ("cat dog test", "cat dog", ""),
        ("images/cat images/dog docs", "cat dog", ""),
        ("zip/pets/cat zip/pets/dog", "cat dog", ""),
        ("cat/train cat/val dog/train dog/val", "cat dog", "train val"),
    ],
)
def test_what_is_a_class_and_what_a_split(tmp_path, folders, classes, splits):
    dataset = open_dataset(put_images(tmp_path, *(f"{name}/0.jpg" for name in folders.split())))
    assert (list(dataset.classes), list(dataset.splits)) == (classes.split(), splits.split())


@pytest.mark.parametrize("folders", ["train test", "x/train_set x/valid x/misc", "images masks"])
def test_splits_and_layout_folders_are_classes_only_on_demand(tmp_path, folders):
    put_images(tmp_path, *(f"{name}/cat.0.jpg" for name in folders.split()))
    with pytest.raises(InputError, match="--format folders"):
        open_dataset(tmp_path)
    assert len(open_dataset(tmp_path, format="folders").classes) == len(folders.split())


@pytest.mark.parametrize(
    ("folders", "odd"), [("cat dog cat_backup", "'cat_backup'"), ("pets/cat pets/dog docs", "pets")]
)
def test_a_folder_that_may_not_be_a_class_is_named(tmp_path, folders, odd):
    put_images(tmp_path, *(f"{name}/{i}.jpg" for name in folders.split() for i in range(2)))
    assert [f"{odd}: taken for" in text for text in open_dataset(tmp_path).problems] == [True]


def test_links_back_up_the_tree_add_nothing(tmp_path):
    put_images(tmp_path, "cat/day/0.jpg", "dog/0.jpg")
    (tmp_path / "cat/latest").symlink_to("day")
    (tmp_path / "dog/up").symlink_to("..")
    assert images_of(open_dataset(tmp_path), tmp_path) == ["cat/day/0.jpg", "dog/0.jpg"]


def test_images_in_both_splits_in_neither_or_copied_are_listed(tmp_path):
    annotated(tmp_path, *"abcd")
    Image.open(tmp_path / "a.jpg").save(tmp_path / "e.png")
    put(tmp_path / "e.xml", voc(BALL))
    put(tmp_path / "train.txt", "a\nb")
    put(tmp_path / "test.txt", "b\nd\ne")
    groups = inspect_dataset(open_dataset(tmp_path))["problem_groups"]
    found = {g["cause"]: [Path(p.split(" (")[0]).name for p in g["places"]] for g in groups}
    assert found == {
        "in no split's list, so used only with --split all": ["c.jpg"],
        "in both train and test": ["b.jpg"],
        "the same picture is in both train and test": ["e.png"],
    }


def test_an_image_in_the_files_of_two_splits_is_one_example(tmp_path):
    put(put_images(tmp_path, "a.jpg", "b.jpg") / "train.json", coco({"a.jpg": [], "b.jpg": []}))
    put(tmp_path / "test.json", coco({"b.jpg": []}))
    dataset = open_dataset(tmp_path)
    assert (len(dataset.examples), split_sizes(dataset)) == (2, {"train": 2, "test": 1})
    assert mentions(dataset, "b.jpg", "both train and test")


def test_lookalike_classes_are_reported(tmp_path):
    names = ["red car", "Red  Car", "red_car", "\uff52ed car", "bus"]
    put(put_images(tmp_path, "a.jpg") / "a.xml", voc(*((name, BALL[1]) for name in names)))
    (problem,) = open_dataset(tmp_path).problems
    assert [repr(name) in problem for name in names] == [True] * 4 + [False]


@pytest.mark.parametrize(
    ("boxes", "problem", "refusal"),
    [
        ([(0.1, 0.2, 0.5, 0.9)], "looks normalised", "look normalised"),
        ([(10, 10, 12, 40)], "too small", "under 4 pixels"),
        ([], None, "has a box"),
    ],
)
def test_suspect_boxes_are_named_and_not_fitted_on(tmp_path, boxes, problem, refusal):
    document = coco({"a.jpg": [(CLASSES[0], box) for box in boxes]})
    dataset = open_dataset(put(put_images(tmp_path, "a.jpg") / "x.json", document))
    assert [problem in text for text in dataset.problems] == [True] * len(boxes)
    with pytest.raises(InputError, match=refusal):
        require_boxes_to_learn(dataset.examples)


def test_fitting_needs_readable_images(tmp_path):
    annotated(tmp_path, "cat/a", "dog/b")
    boxes, folders = open_dataset(tmp_path), open_dataset(tmp_path, format="folders")
    require_classes_to_learn(folders.examples, folders.classes)
    put(tmp_path / "cat/a.jpg", "")
    require_boxes_to_learn(boxes.examples)
    with pytest.raises(InputError, match=r"two classes, and only 'dog'.*a\.jpg"):
        require_classes_to_learn(folders.examples, folders.classes)
    put(tmp_path / "dog/b.jpg", "")
    with pytest.raises(InputError, match="no image with a box can be read"):
        require_boxes_to_learn(boxes.examples)


@pytest.fixture
def ilsvrc_det(tmp_path):
    """Training lists by class, subcategories only in training, and a test split with no XML."""

    def add(name, extra=""):
        put(tmp_path / f"Data/DET/{name}.JPEG", size=(128, 96))
        put(tmp_path / f"Annotations/DET/{name}.xml", voc_xml(voc_object("dog", extra=extra)))

    for number, breed in enumerate(("pug", "collie"), start=1):
        names = [f"ILSVRC2013_train/{breed}/{breed}_{index}" for index in range(5)]
        for name in names:
            add(f"train/{name}", f"<subcategory>{breed}</subcategory>")
        lines = [f"{name} 1" for name in names] + ["ILSVRC2013_train/pug/pug_0 0"]
        put(tmp_path / f"ImageSets/DET/train_{number}.txt", "\n".join(lines))
    add("val/ILSVRC2012_val_1")
    put(tmp_path / "Data/DET/test/ILSVRC2012_test_1.JPEG")
    for split in ("val", "test"):
        put(tmp_path / f"ImageSets/DET/{split}.txt", f"ILSVRC2012_{split}_1 1")
    return open_dataset(tmp_path)


def test_ilsvrc_det_s_lists(ilsvrc_det):
    assert split_sizes(ilsvrc_det) == {"train": 10, "val": 1}
    assert [example.name for example in ilsvrc_det.for_evaluation()] == ["ILSVRC2012_val_1"]


def test_object_crops_validate_on_the_classes_that_they_train(ilsvrc_det):
    crops = one_example_per_object(ilsvrc_det)
    training, validation = crops.training_and_validation()
    assert (crops.classes, len(training), len(validation)) == (("collie", "pug"), 9, 1)
    assert {e.label for e in validation} <= {e.label for e in training}


def test_a_split_with_no_labels_is_not_scored_and_val_stays_out_of_fitting(tmp_path):
    put(annotated(tmp_path, *"abc") / "c.xml", voc())
    for split, names in {"train": "a", "val": "b", "trainval": "a\nb", "test": "c"}.items():
        put(tmp_path / f"{split}.txt", names)
    dataset = open_dataset(tmp_path)
    assert [e.name for e in (*dataset.for_fitting(), *dataset.for_evaluation())] == ["a", "b"]
    assert [e.name for e in dataset.for_evaluation("test")] == ["c"]


def test_inspect_takes_its_flags_and_draws(spp, tmp_path):
    root, out = write_dataset(tmp_path / "set", "voc", "yolo"), tmp_path / "set/check"
    flags = "--format", "yolo", "--images", root / "images"
    status, text, _ = spp("inspect", root, *flags, "--draw", out, "--json")
    assert (status, json.loads(text)["format"], json.loads(text)["boxes"]) == (0, "yolo", 4)
    (drawing,) = map(Image.open, out.glob("*-c_d.jpg"))
    with drawing:  # Enlarged five times; the box is pale blue, from x = 20 to 60.
        for x in (100, 300):
            assert drawing.getpixel((x, 200)) == pytest.approx((77, 210, 255), abs=90)
    assert scenes_of(open_dataset(root)) == SCENES
    assert spp("inspect", root, "--draw", root / "images/val")[0] == 2


def test_copies_that_were_saved_again_are_found_between_splits(tmp_path):
    put_images(
        tmp_path, *(f"{s}/{c}/{i}.png" for s in ("train", "test") for c in "ab" for i in "01")
    )
    first, second, third = (Image.open(tmp_path / f"train/{n}.png") for n in ("a/0", "a/1", "b/0"))
    first.save(tmp_path / "test/a/recompressed.jpg", quality=70)
    second.resize((160, 100)).save(tmp_path / "test/a/resized.jpg")
    third.paste("white", (30, 20, 40, 30))
    third.save(tmp_path / "test/b/another_object.png")
    for split, level in (("train", 100), ("test", 101)):
        Image.fromarray(np.full((9, 9), level, np.uint8)).save(tmp_path / split / "b/blank.png")
    (group,) = inspect_dataset(open_dataset(tmp_path))["problem_groups"]
    assert group["cause"] == "nearly the same picture is in both train and test"
    assert group["places"] == [
        f"{tmp_path / 'test/a' / copy} (looks like {tmp_path / 'train/a' / original})"
        for copy, original in (("recompressed.jpg", "0.png"), ("resized.jpg", "1.png"))
    ]


@pytest.mark.parametrize("classes", [("paintings", "photos"), ("bottles", "boxes")])
def test_everyday_words_can_be_classes(tmp_path, classes):
    assert open_dataset(put_images(tmp_path, *(f"{c}/0.jpg" for c in classes))).classes == classes


def test_folds_do_not_become_classes_in_silence(tmp_path):
    put_images(tmp_path, *(f"fold{i}/{name}/0.jpg" for i in (1, 2) for name in ("cat", "dog")))
    assert mentions(open_dataset(tmp_path), "same folders", "cat, dog")
