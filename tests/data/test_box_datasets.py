import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from spp_jax import InputError
from spp_jax.data import open_dataset, read_image
from spp_jax.data.formats import xml_files as xml_reader
from spp_jax.data.inspection import inspect_dataset
from spp_jax.data.object_examples import one_example_per_object
from tests.samples import photo, voc_object, voc_xml

CLEAN = [[10, 20, 50, 60]]
PART = voc_object("head", (1, 1, 5, 5)).replace("object>", "part>")
SHUFFLED = (
    "<object><bndbox><ymax>60</ymax><xmin>11</xmin><xmax>50</xmax><ymin>21</ymin></bndbox>"
    "<name>cat</name></object>"
)


def write(root, xml, annotation="a.xml", image="a.jpg"):
    for name in (annotation, image):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(photo()).save(root / image)
    (root / annotation).write_bytes(xml if isinstance(xml, bytes) else xml.encode())
    return root


@pytest.mark.parametrize(
    ("xml", "boxes", "problem"),
    [
        (voc_xml(voc_object()), CLEAN, None),
        (voc_xml(voc_object(" cat\n", extra=PART)), CLEAN, None),
        (voc_xml(SHUFFLED), CLEAN, None),
        (voc_xml(voc_object(box=(11.5, 21, "50.0", 60))), [[10.5, 20, 50, 60]], None),
        (voc_xml(), [], None),
        (voc_xml(voc_object(), size=None), CLEAN, "no size"),
        (voc_xml(voc_object(), size=(0, 0)), CLEAN, "no size"),
        (voc_xml(voc_object(), extra="<filename>b.png</filename>"), CLEAN, "paired with a.jpg"),
        (voc_xml(voc_object(box=(0, 0, 500, 60))), [[0, 0, 128, 60]], "clipped"),
        (voc_xml(voc_object(box=(50, 60, 11, 21))), CLEAN, "inverted"),
        (voc_xml(voc_object(), voc_object(box=(9, 9, 9, 9))), CLEAN, "no extent"),
        (voc_xml(voc_object(), voc_object(box=(9, "", 19, "nan"))), CLEAN, "not four numbers"),
    ],
    ids=range(12),
)
def test_annotations_as_people_save_them(tmp_path, xml, boxes, problem):
    dataset = open_dataset(write(tmp_path, xml))
    assert dataset.examples[0].objects.boxes.tolist() == boxes
    assert dataset.classes == (("cat",) if boxes else ())
    assert [problem in text for text in dataset.problems] == ([True] if problem else [])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "GBK"])
def test_encodings(tmp_path, encoding):
    xml = f'<?xml version="1.0" encoding="{encoding}"?>' + voc_xml(voc_object("猫"))
    assert open_dataset(write(tmp_path, xml.encode(encoding))).classes == ("猫",)


def test_entities_and_huge_files_are_refused(tmp_path, monkeypatch):
    xml = '<!DOCTYPE annotation [<!ENTITY a "aaaa">]>' + voc_xml(voc_object("&a;"))
    with pytest.raises(InputError, match=r"a\.xml: XML entities"):
        open_dataset(write(tmp_path, xml))
    monkeypatch.setattr(xml_reader, "MAX_XML_BYTES", 50)
    with pytest.raises(InputError, match="over the limit"):
        open_dataset(tmp_path)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_boxes_land_on_their_object_in_a_rotated_image(tmp_path, orientation):
    pixels = np.zeros((96, 128, 3), np.uint8)
    pixels[20:60, 10:50] = 255
    (exif := Image.Exif())[0x0112] = orientation
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    upright = Image.fromarray(read_image(tmp_path / "a.png"))
    x0, y0, x1, y1 = upright.getbbox()
    frames = [voc_xml(voc_object(box=(x0 + 1, y0 + 1, x1, y1)), size=upright.size)]
    # Only a quarter turn lets the stated size tell that the boxes are in the stored frame.
    for xml in frames + [voc_xml(voc_object())] * (orientation > 4):
        (tmp_path / "a.xml").write_text(xml)
        assert open_dataset(tmp_path).examples[0].objects.boxes.tolist() == [[x0, y0, x1, y1]]


@pytest.mark.parametrize(
    ("annotations", "images", "lists"),
    [
        tuple(
            f"VOCdevkit/VOC2007/{name}" for name in ("Annotations", "JPEGImages", "ImageSets/Main")
        ),
        ("Annotations/DET/train/n01", "Data/DET/train/n01", "ImageSets/DET"),
        ("my labels", "pictures", "."),
        (".", ".", "."),
    ],
)
def test_layouts_and_split_lists(tmp_path, annotations, images, lists):
    for name in ("a", "b c", "d"):
        write(tmp_path, voc_xml(voc_object()), f"{annotations}/{name}.xml", f"{images}/{name}.jpg")
    (tmp_path / lists).mkdir(parents=True, exist_ok=True)
    (tmp_path / lists / "train.txt").write_bytes(b"\xef\xbb\xbfa.jpg\r\n\r\nb c  -1\r\n")
    (tmp_path / lists / "test.txt").write_text("n01/d 1")
    dataset = open_dataset(tmp_path)
    assert [example.name for example in dataset.for_fitting()] == ["a", "b c"]
    assert [example.image for example in dataset.for_evaluation()] == [tmp_path / images / "d.jpg"]
    assert not dataset.problems


def test_coco_with_gaps_crowds_and_an_empty_image(tmp_path):
    for name in "ab":
        write(tmp_path, "", "unused.txt", f"images/{name}.jpg")
    document = {
        "images": [{"id": 70, "file_name": "a.jpg"}, {"id": 3, "file_name": "images/b.jpg"}],
        "categories": [{"id": 90, "name": "ant"}, {"id": 4, "name": "bee"}],
        "annotations": [
            {"image_id": 70, "category_id": 90, "bbox": [10, 20, 40, 40], "iscrowd": 1},
            {"image_id": 70, "category_id": 5, "bbox": [10, 20, 40, 40]},
        ],
    }
    (tmp_path / "set.json").write_text(json.dumps(document))
    dataset = open_dataset(tmp_path)
    full, empty = (example.objects for example in dataset.examples)
    assert (full.boxes.tolist(), full.labels.tolist(), full.difficult.tolist()) == (
        CLEAN,
        [0],
        [True],
    )
    assert not len(empty.boxes)
    assert ["annotation 1" in problem for problem in dataset.problems] == [True]


def test_objects_become_examples_under_their_subcategories(tmp_path):
    objects = voc_object("dog", extra="<subcategory>pug</subcategory>"), voc_object("cat")
    for name in "ab":
        write(tmp_path, voc_xml(*objects), f"{name}.xml", f"{name}.jpg")
    dataset = one_example_per_object(open_dataset(tmp_path))
    training, validation = dataset.training_and_validation()
    assert [dataset.classes[example.label] for example in training] == ["pug", "cat"]
    assert not {e.name for e in training} & {e.name for e in validation}


def test_the_real_datasets_have_their_known_counts(real_data):
    known = {"bccd": (364, 4886), "raccoon": (200, 217), "voc100": (100, 273)}
    for name, counts in known.items():
        report = inspect_dataset(open_dataset(real_data / name))
        assert (report["images"], report["boxes"]) == counts


def test_a_real_yolo_dataset_has_its_known_counts(real_data):
    dataset = open_dataset(real_data / "aquarium")
    kept = sum(len(example.objects.boxes) for example in dataset.examples)
    dropped = sum(len(each.places) for each in dataset.problem_groups if "no extent" in each.cause)
    assert (len(dataset.examples), len(dataset.classes), kept + dropped) == (575, 7, 4233)
    assert {name: len(split) for name, split in dataset.splits.items()} == {
        "train": 448,
        "val": 127,
    }


def test_a_real_coco_export_has_the_boxes_of_its_voc_original(real_data):
    voc, coco = (
        open_dataset(real_data / "voc100" / name) for name in (".", "cvat-export-coco.json")
    )
    originals = {example.name: example.objects for example in voc.examples}
    for example in coco.examples:
        assert example.image.exists()
        assert_allclose(
            np.sort(example.objects.boxes, 0), np.sort(originals[example.name].boxes, 0), atol=1
        )
