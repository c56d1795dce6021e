import base64
import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spp_jax import InputError
from spp_jax.data import open_dataset, read_image
from spp_jax.data.dataset import relabelled
from spp_jax.data.formats import yaml_files
from spp_jax.data.formats.outlines import mask_bounds, unpack_runs
from tests.data.layouts import (
    SCENES,
    WRITERS,
    boxes_of,
    coco,
    mentions,
    objects_of,
    put,
    put_images,
    scenes_of,
    split_sizes,
    write_dataset,
)
from tests.samples import voc_xml

BOX = [10, 10, 30, 40]
ROW = "0 0.25 0.5 0.25 0.6\n"


@pytest.mark.parametrize("format", WRITERS)
def test_one_dataset_reads_back_equal_from_every_format(tmp_path, format):
    dataset = open_dataset(write_dataset(tmp_path, format))
    assert (dataset.format, dataset.problems) == (format, ())
    assert dataset.classes == ("ant hill", "zèbre")
    assert scenes_of(dataset) == SCENES


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("utf-16-be", " \n\n")]
)
def test_encodings_and_line_ends(tmp_path, format, encoding, line_end):
    for path in write_dataset(tmp_path, format).rglob("*.*"):
        if path.suffix != ".jpg":
            put(path, path.read_text("utf-8").replace("\n", line_end).encode(encoding))
    dataset = open_dataset(tmp_path)
    assert (scenes_of(dataset), dataset.problems) == (SCENES, ())


@pytest.mark.parametrize(
    "text",
    [
        "filename;class;xmin;ymin;xmax;ymax\na.jpg;cat;10,0;10;30;40\n;;;;;\n",
        "sep=\t\nMy boxes\n\nLabel\tImage Path\tx1\ty1\tx2\ty2\ncat\tC:\\x\\a.jpg\t10\t10\t30\t40",
        'image_id, "class", x, y, width, height\na, "cat", 10, 10, 20, 30',
        "file,name,x_center,y_center,w,h\na.jpg,cat,20,25,20,30",
        "file,label,x1,y1,x2,y2,x3,y3,x4,y4\na.jpg,cat,10,20,20,10,30,30,20,40",
        "images/a.jpg,10,10,30,40,cat",
    ],
    ids=range(6),
)
def test_tables_of_boxes(tmp_path, text):
    put(put_images(tmp_path, "images/a.jpg") / "boxes.csv", text)
    dataset = open_dataset(tmp_path)
    assert (dataset.classes, boxes_of(dataset), dataset.problems) == (("cat",), [BOX], ())


def test_a_column_of_boxes_in_no_stated_order_is_refused(tmp_path):
    put(put_images(tmp_path, "train/a.jpg") / "t.csv", 'image_id,bbox,label\na,"[1,2,30,40]",x')
    with pytest.raises(InputError, match=r"t\.csv.*xmin, ymin"):
        open_dataset(tmp_path)


def test_open_images(tmp_path):
    put_images(tmp_path, "validation/0a.jpg")
    put(tmp_path / "class-descriptions-boxable.csv", "/m/01,Cat\n/m/02,Dog\n/m/03,Unused\n")
    put(
        tmp_path / "validation-annotations-bbox.csv",
        "ImageID,Source,LabelName,Confidence,XMin,XMax,YMin,YMax,IsGroupOf\n"
        "0a,xclick,/m/01,1,0.125,0.375,0.2,0.8,0\n0a,xclick,/m/02,1,0,1,0,1,1\n"
        "0b,xclick,/m/01,1,0,1,0,1,0\n",
    )
    dataset = open_dataset(tmp_path)
    (example,) = dataset.examples
    assert objects_of(dataset, example) == (("Cat", tuple(BOX)), ("Dog", (0, 0, 80, 50)))
    assert example.objects.crowd.tolist() == example.objects.difficult.tolist() == [False, True]
    assert relabelled(example, dataset.classes, ["Dog"]).objects.crowd.tolist() == [True]
    assert mentions(dataset, "0b", "not found")


@pytest.mark.parametrize(
    "text",
    [
        "id,breed\na,cat\nb,dog\nc,cat\nd,dog",
        "a.jpg,cat\nb.jpg,dog\nc.jpg,cat\nd.jpg,dog",
        "filename,animal\na.jpg,cat\nb.jpg,dog\nc.jpg,cat\nd.jpg,dog",
        "filename, cat, dog\na.jpg, 1, 0\nb.jpg, 0, 1\nc.jpg, 1, 0\nd.jpg, 0, 1\ne.jpg, 1, 1",
    ],
    ids=range(4),
)
def test_tables_of_labels(tmp_path, text):
    put_images(tmp_path, *(f"train/{name}.jpg" for name in "abcd"), "test/e.jpg")
    put(tmp_path / "labels.csv", text)
    put(tmp_path / "sample_submission.csv", "id,label\ne,cat")
    dataset = open_dataset(tmp_path, "classification")
    labels = {example.name: dataset.classes[example.label] for example in dataset.examples}
    assert labels == {"a": "cat", "b": "dog", "c": "cat", "d": "dog"}
    assert mentions(dataset, "e.jpg", "left out")


@pytest.mark.parametrize(
    ("config", "source"),
    [
        ("train: ../train/images\nval: ../valid/images", "data.yaml"),
        ("path: /content/drive/set\ntrain: train/images\nval: [valid/images]", "."),
        ("train: C:\\me\\set\\train\\images\nval: /gone/valid/images", "."),
        ("train: train.txt\nval: valid.txt", "data.yaml"),
        ("", "."),
    ],
    ids=range(5),
)
def test_the_paths_in_a_data_yaml(tmp_path, config, source):
    root = tmp_path / "set"
    put_images(tmp_path, "train/images/other.jpg")
    for split in ("train", "valid"):
        put(put_images(root, f"{split}/images/a.jpg") / split / "labels/a.txt", ROW)
        put(root / f"{split}.txt", f"./{split}/images/a.jpg")
    put(root / "data.yaml", f"{config}\nnames: {{0: no, 1: 007}}")
    dataset = open_dataset(root / source)
    assert (dataset.classes, boxes_of(dataset)) == (("007", "no"), [BOX, BOX])
    assert [e.image for e in dataset.split("train")] == [root / "train/images/a.jpg"]
    assert [e.image for e in dataset.split("val")] == [root / "valid/images/a.jpg"]


def test_a_data_yaml_kept_apart_from_its_data(tmp_path):
    (write_dataset(tmp_path / "datasets/set", "yolo") / "data.yaml").unlink()
    text = "path: ../datasets/set\ntrain: images/train\nval: images/val\nnames: [zèbre, ant hill]"
    assert scenes_of(open_dataset(put(tmp_path / "configs/mine.yaml", text))) == SCENES


@pytest.mark.parametrize("names", ["obj.names", "obj/classes.txt", "obj/_darknet.labels", None])
def test_darknet_with_names_or_none_and_background(tmp_path, names):
    put(put_images(tmp_path, "obj/a.jpg", "obj/b.jpg", "obj/test1.jpg") / "obj/a.txt", ROW)
    put(tmp_path / "obj/test1.txt", ROW)
    put(tmp_path / "obj.data", "classes = 1\ntrain = data/train.txt\nvalid = data/test.txt\n")
    put(tmp_path / "train.txt", "data/obj/a.jpg\ndata/obj/b.jpg\n")
    put(tmp_path / "test.txt", "data/obj/test1.jpg\n")
    if names:
        put(tmp_path / names, "cat\n")
    dataset = open_dataset(tmp_path)
    assert dataset.classes == (("cat",) if names else ("0",))
    assert (split_sizes(dataset), boxes_of(dataset)) == ({"train": 2, "val": 1}, [BOX, BOX])
    assert mentions(dataset, "b.jpg", "no label file")


def test_each_folder_of_labels_keeps_its_own_order_of_classes(tmp_path):
    for folder, names in (("monday", "cat\ndog"), ("tuesday", "dog\ncat")):
        put(put_images(tmp_path, f"{folder}/a.jpg") / folder / "a.txt", ROW)
        put(tmp_path / folder / "classes.txt", names)
    dataset = open_dataset(tmp_path)
    assert [objects_of(dataset, example)[0][0] for example in dataset.examples] == ["cat", "dog"]


@pytest.mark.parametrize(
    ("row", "extra", "problem"),
    [
        ("0 0.125 0.2 0.375 0.2 0.25 0.8", "", None),
        ("0.0\t0,25\t0,5\t0,25\t0,6", "", None),
        ("0,0.25,0.5,0.25,0.6", "", None),
        ("0 0.25 0.5 0.25 0.6 0.9 0.9 2 0.1 0.1 1", "kpt_shape: [2, 3]", None),
        ("0 0.25 0.5 0.25 0.6 0.87", "", "predictions"),
        (ROW + "0 20 25 20 30", "", "not fractions"),
        (ROW + "4 0.5 0.5 0.1 0.1", "", "no name"),
        (ROW + "0 0.5 0.5 0 0.1", "", "no extent"),
        (ROW + "0 0.5 nan", "", "line 2"),
    ],
    ids=range(9),
)
def test_yolo_rows(tmp_path, row, extra, problem):
    put(put_images(tmp_path, "images/a.jpg") / "labels/a.txt", row)
    put(tmp_path / "data.yaml", f"names: [cat]\n{extra}")
    dataset = open_dataset(tmp_path)
    assert boxes_of(dataset) == [BOX]
    assert [problem in text for text in dataset.problems] == ([True] if problem else [])


@pytest.mark.parametrize("format", ["coco", "csv"])
def test_an_unreadable_training_file_does_not_leave_val_as_the_dataset(tmp_path, format):
    (path,) = write_dataset(tmp_path, format).rglob("*train*.*")
    put(path, path.read_bytes() + b"\xe8,")
    with pytest.raises(InputError, match=f"{path.name}.*UTF-8"):
        open_dataset(tmp_path)


def test_drawings_inside_a_split_are_not_background(tmp_path):
    put_images(write_dataset(tmp_path, "yolo"), "images/train/drawn/a.jpg")
    assert scenes_of(open_dataset(tmp_path)) == SCENES


def test_an_image_with_a_damaged_label_file_is_not_background(tmp_path):
    put(write_dataset(tmp_path, "yolo") / "labels/train/a.txt", "<html>")
    dataset = open_dataset(tmp_path)
    assert scenes_of(dataset) == SCENES[1:]
    assert mentions(dataset, "a.txt", "cannot be read")


def test_yaml_runs_nothing_and_is_bounded(tmp_path, monkeypatch):
    config, mark = write_dataset(tmp_path, "yolo") / "data.yaml", tmp_path / "ran"
    clean = config.read_text("utf-8")
    put(config, f"{clean}download: touch {mark}\n")
    assert scenes_of(open_dataset(tmp_path)) == SCENES
    aliases = "".join(f"k{i + 1}: &k{i + 1} [{f'*k{i}, ' * 9}]\n" for i in range(12))
    for text, message in (
        (f"x: !!python/object/apply:os.mkdir ['{mark}']", "not valid YAML"),
        (f"k0: &k0 x\n{aliases}", "aliases"),
        ("loop: &loop [*loop]", "aliases"),
    ):
        put(config, clean + text)
        with pytest.raises(InputError, match=rf"data\.yaml.*{message}"):
            open_dataset(tmp_path)
    assert not mark.exists()
    monkeypatch.setattr(yaml_files, "MAX_YAML_BYTES", 10)
    with pytest.raises(InputError, match="bytes is over the limit"):
        open_dataset(config)


def test_labelme_shapes_and_an_embedded_image(tmp_path):
    image = put(tmp_path / ".original.png")
    shapes = [
        {"label": "a", "points": [[20, 20], [23, 24]], "shape_type": "circle"},
        {"label": "a", "points": [[10, 10], [20, 10], [15, 20]], "group_id": 1},
        {"label": "a", "points": [[20, 30], [30, 30], [25, 40]], "group_id": 1},
        {"label": "tip", "points": [[5, 5]], "shape_type": "point"},
    ]
    data = base64.b64encode(image.read_bytes()).decode()
    put(tmp_path / "a.json", {"shapes": shapes, "imagePath": "gone.png", "imageData": data})
    dataset = open_dataset(tmp_path)
    assert (dataset.classes, boxes_of(dataset)) == (("a",), [[15, 15, 25, 25], BOX])
    assert (read_image(dataset.examples[0].image) == read_image(image)).all()
    assert mentions(dataset, "point 'tip'")


def test_cvat_shapes_tags_and_video(tmp_path):
    def read(body):
        put(put_images(tmp_path, "images/a.jpg") / "a.xml", f"<annotations>{body}</annotations>")
        return open_dataset(tmp_path)

    dataset = read(
        '<image name="a.jpg"><box label="a" xtl="5" ytl="15" xbr="35" ybr="35" rotation="90"/>'
        '<polygon label="b" points="10,10;30,10;20,40"/><points label="a" points="1,1"/>'
        '<ellipse label="c" cx="20" cy="25" rx="15" ry="10" rotation="270"/>'
        '<mask label="d" rle="0, 600" left="10" top="10" width="20" height="30"/></image>'
    )
    assert boxes_of(dataset) == [BOX] * 4
    assert mentions(dataset, "<points>")
    assert read('<image name="a.jpg"><tag label="cat"/></image>').task == "classification"
    with pytest.raises(InputError, match="CVAT for images"):
        read('<track id="0" label="a"/>')


def test_voc_polygons_and_rotated_boxes(tmp_path):
    points = "".join(f"<pt><x>{x}</x><y>{y}</y></pt>" for x, y in [(10, 10), (30, 9), (20, 40)])
    outlines = [
        "<polygon><x1>10</x1><y1>10</y1><x2>30</x2><y2>10</y2><x3>20</x3><y3>40</y3></polygon>",
        f"<polygon>{points}</polygon>",
        f"<robndbox><cx>20</cx><cy>20</cy><w>10</w><h>10</h>"
        f"<angle>{math.pi / 4}</angle></robndbox>",
    ]
    objects = (f"<object><name>a</name>{outline}</object>" for outline in outlines)
    put(put_images(tmp_path, "a.jpg") / "a.xml", voc_xml(*objects, size=(80, 50)))
    turned = 20 + math.sqrt(50) * np.array([-1, -1, 1, 1])
    assert_allclose(boxes_of(open_dataset(tmp_path)), [BOX, [10, 9, 30, 40], turned], atol=0.01)


def test_coco_segmentations_stand_in_for_missing_boxes(tmp_path):
    document = coco({"a.jpg": []})
    runs = {"size": [50, 80], "counts": [510, *[30, 20] * 19, 30, 2510]}
    document["annotations"] = [
        {"image_id": 0, "category_id": 1, **entry}
        for entry in (
            {"segmentation": [[10, 10, 15, 10, 12, 20], [30, 40, 25, 40, 25, 30]]},
            {"bbox": [], "segmentation": runs, "iscrowd": 1},
            {"category_id": 2, "bbox": [5, 15, 30, 20], "attributes": {"rotation": 90.0}},
        )
    ]
    dataset = open_dataset(put(put_images(tmp_path, "a.jpg") / "x.json", document))
    assert boxes_of(dataset) == [BOX] * 3
    assert dataset.examples[0].objects.crowd.tolist() == [False, True, False]


def test_compressed_masks_against_pycocotools():
    masks = pytest.importorskip("pycocotools.mask")
    for seed in range(20):
        pixels = np.random.default_rng(seed).random((70, 90)) < 0.0005 * (seed + 2)
        encoded = masks.encode(np.asfortranarray(pixels, np.uint8))
        ys, xs = np.nonzero(pixels)
        bounds = mask_bounds(unpack_runs(encoded["counts"].decode()), 70)
        assert bounds == (xs.min(), ys.min(), xs.max() + 1, ys.max() + 1)


@pytest.mark.parametrize("parent", ["toys", "zèbre"])
def test_roboflow_s_parent_category_is_no_class(tmp_path, parent):
    document = coco({"a.jpg": [("zèbre", BOX)]})
    for category in document["categories"]:
        category["supercategory"] = parent
    document["categories"].insert(0, {"id": 0, "name": parent, "supercategory": "none"})
    dataset = open_dataset(put(put_images(tmp_path, "a.jpg") / "x.json", document))
    assert dataset.examples[0].category_names == {1: "zèbre", 2: "ant hill"}
    assert dataset.classes == ("ant hill", "zèbre")


@pytest.mark.parametrize(
    ("name", "text", "format", "message"),
    [
        ("tasks.json", '[{"data": {}}]', None, "tasks.json is not VOC, COCO"),
        ("tasks.json", '[{"data": {}}]', "coco", "no 'images' list"),
        ("a.csv", 'image,label\na.jpg,"[{""x"": 1}]"', None, "JSON for a class"),
        ("data.yaml", "train: images\nnames: [a]", None, "found no label files"),
        ("a.csv", "x,y\n1,2", "csv", "no header"),
        ("a.csv", "file,label\nb.jpg,cat", None, "--images"),
        ("a.csv", "file,label\na.jpg,zèbre".encode() + b"\xe8", None, "save it as UTF-8"),
        ("a.csv", "file,label\na.jpg,cat", "voc", "no XML files"),
        ("a.csv", "file,label\na.jpg,cat", "pascal", "--format must be one of"),
    ],
    ids=range(9),
)
def test_refusals_name_their_cause(tmp_path, name, text, format, message):
    put(put_images(tmp_path, "images/a.jpg") / name, text)
    with pytest.raises(InputError, match=re.escape(message)):
        open_dataset(tmp_path, format=format)


@pytest.mark.parametrize(
    "content",
    [
        b"LabelName,DisplayName\r\n/m/01,Cat\r\n",
        b"sep=;\n/m/01;Cat;\n",
        b'My classes\n\n"/m/01", "Cat"\n',
        b"Cat,/m/01\n",
        "/m/01\tCat\r\n".encode("utf-16"),
    ],
    ids=range(5),
)
def test_open_images_class_names_as_spreadsheets_save_them(tmp_path, content):
    put(put_images(tmp_path, "0a.jpg") / "oidv6-class-descriptions.CSV", content)
    put(tmp_path / "boxes.csv", "ImageID,LabelName,XMin,XMax,YMin,YMax\n0a,/m/01,0,1,0,1\n")
    dataset = open_dataset(tmp_path)
    assert (dataset.classes, dataset.problems) == (("Cat",), ())


def test_an_open_images_class_with_no_name_is_reported(tmp_path):
    put(put_images(tmp_path, "0a.jpg") / "class-descriptions.csv", "/m/01,\n")
    put(tmp_path / "boxes.csv", "ImageID,LabelName,XMin,XMax,YMin,YMax\n0a,/m/01,0,1,0,1\n")
    assert mentions(open_dataset(tmp_path), "/m/01", "name of this class")


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"label": None}, "no name"),
        ({"label": " "}, "no name"),
        ({"points": [[None, 10], [30, 40]]}, "valid points"),
        ({"points": [[10, 10], [math.nan, 40], [30, 40]]}, "valid points"),
        ({"points": [[10, 10], [math.inf, 40]]}, "valid points"),
    ],
)
def test_labelme_shapes_with_missing_values_are_dropped_and_named(tmp_path, change, problem):
    good = {"label": " a ", "points": [["10", "1e1"], [30.0, 40]]}
    put(put_images(tmp_path, "a.jpg") / "a.JSON", {"shapes": [good, good | change]})
    dataset = open_dataset(tmp_path)
    assert (dataset.classes, boxes_of(dataset)) == (("a",), [BOX])
    assert mentions(dataset, "a.JSON", problem)


@pytest.mark.parametrize(
    "text",
    [
        "id,name,label\n1,2.jpg,dog\n2,1.jpg,cat",
        "id,Scan,label\n1,2.jpg,dog\n2,1.jpg,cat",
        "X_ray,label\n1.jpg,cat\n2.jpg,dog",
        "id_code,diagnosis\n1,cat\n2,dog",
        "id,url,label\n1,x://y/2.jpg,cat\n2,x://y/1.jpg,dog",
    ],
    ids=range(5),
)
def test_the_column_of_images_is_told_by_its_content_too(tmp_path, text):
    put(put_images(tmp_path, "images/1.jpg", "images/2.jpg") / "labels.csv", text)
    dataset = open_dataset(tmp_path)
    assert {e.name: dataset.classes[e.label] for e in dataset.examples} == {"1": "cat", "2": "dog"}


@pytest.mark.parametrize(
    ("row", "is_pose"),
    [("0 .7 .7 .2 .2 .65 .65 .75 .7 0 0", True), ("0 .7 .7 .72 .7 .75 .75 .7 .8 .65 .75", False)],
)
def test_poses_with_no_kpt_shape_do_not_pass_for_polygons_in_silence(tmp_path, row, is_pose):
    put(put_images(tmp_path, "a.jpg") / "a.txt", row)
    assert mentions(open_dataset(tmp_path), "a.txt", "kpt_shape") == is_pose


def test_a_refusal_names_more_than_the_first_unknown_file(tmp_path):
    put_images(tmp_path, "images/a.jpg")
    for name in ("test.csv", "train.csv"):
        put(tmp_path / name, "p,q\n1,2\n")
    with pytest.raises(InputError, match=r"test\.csv, .*train\.csv are not VOC"):
        open_dataset(tmp_path)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("path,label,is_valid\na.jpg,x,nein\nb.jpg,y,ja\nc.jpg,y,ja", "is_valid: ja, nein"),
        ("image,labels\na.jpg,x\nb.jpg,y\nc.jpg,y x", "list of several"),
        ("path,label,angle\na.jpg,x,0\nb.jpg,y,90\nc.jpg,y,0", None),
        ("ImageID,LabelName,Confidence\na,x,1.0\na,y,0.0\nb,y,1.0\nc,y,1.0", None),
    ],
    ids=range(4),
)
def test_columns_that_may_mean_more_than_was_read(tmp_path, text, problem):
    put(put_images(tmp_path, "a.jpg", "b.jpg", "c.jpg") / "labels.csv", text)
    dataset = open_dataset(tmp_path)
    assert len(dataset.examples) == 3
    assert mentions(dataset, problem) if problem else not dataset.problems


@pytest.mark.parametrize("extra", ["theta", "Angle", "bbox,rotation"])
def test_a_table_s_turned_boxes_are_not_read_as_upright(tmp_path, extra):
    text = f"filename,class,cx,cy,w,h,{extra}\na.jpg,x,20,20,10,30,90"
    put(put_images(tmp_path, "a.jpg") / "boxes.csv", text)
    with pytest.raises(InputError, match="where a box is"):
        open_dataset(tmp_path)
