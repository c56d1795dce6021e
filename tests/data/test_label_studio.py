import pytest

from spp_jax import InputError
from spp_jax.data import open_dataset
from tests.data.layouts import boxes_of, mentions, objects_of, put, put_images, region, task

BOX = [10, 10, 30, 40]
CAT = region("cat", BOX)
SIZE = {"original_width": 80, "original_height": 50}


def read(root, tasks, *images):
    put(put_images(root, *(images or ["a.jpg"])) / "export.json", tasks)
    return open_dataset(root)


def labels_of(dataset):
    return {example.name: dataset.classes[example.label] for example in dataset.examples}


@pytest.mark.parametrize(
    ("url", "image", "other"),
    [
        ("/data/upload/3/0a1b2c3d-a.jpg", "a.jpg", "b.jpg"),
        ("/data/upload/3/0a1b2c3d-a.jpg", "0a1b2c3d-a.jpg", "a.jpg"),
        ("/data/upload/3/0a1b2c3d-IMG_1_2.jpg", "IMG_1 (2).jpg", "IMG_1.jpg"),
        ("/data/local-files/?d=set/day%202/a.jpg", "day 2/a.jpg", "day 1/a.jpg"),
        ("s3://bucket/day2/a.jpg?signature=x.png", "day2/a.jpg", "day1/a.jpg"),
    ],
)
def test_images_are_found_by_any_kind_of_address(tmp_path, url, image, other):
    dataset = read(tmp_path, [task(url, CAT)], image, other)
    assert ([e.image for e in dataset.examples], boxes_of(dataset)) == ([tmp_path / image], [BOX])


def test_every_kind_of_region(tmp_path):
    outline = {key: CAT["value"][key] for key in ("x", "y", "width", "height")}
    values = [
        outline,
        {**outline, "labels": ["apart"]},
        # A quarter turn clockwise about (30, 10) lays the 30-pixel side down the image.
        region("turned", (30, 10, 60, 30), rotation=90)["value"],
        {"points": [[12.5, 20], [37.5, 20], [25, 80]], "polygonlabels": ["polygon"]},
        {"x": 25, "y": 50, "radiusX": 12.5, "radiusY": 30, "ellipselabels": ["ellipse"]},
        {"x": 5, "y": 5, "width": 0.3, "keypointlabels": ["tip"]},
        {"format": "rle", "rle": [0, 1], "brushlabels": ["mask"]},
        {"choices": ["blurred"]},
    ]
    results = [{**SIZE, "value": value} for value in values] + [{"type": "relation"}]
    dataset = read(tmp_path, [task("a.jpg", *results)])
    assert dataset.classes == ("apart", "ellipse", "polygon", "turned")
    assert boxes_of(dataset) == [BOX] * 4
    assert mentions(dataset, "dropped a region", "2 times")


def test_only_submitted_annotations_count(tmp_path):
    def annotation(name, **keys):
        return {"result": [region(name, BOX)], **keys}

    annotations = {
        "latest": [annotation("right", updated_at="2031"), annotation("wrong", updated_at="2030")],
        "truth": [annotation("right", ground_truth=True), annotation("wrong", updated_at="2030")],
        "empty": [{"result": []}],
        "skipped": [annotation("wrong", was_cancelled=True)],
        "untouched": [],
    }
    tasks = [
        {
            "data": {"img": f"{name}.jpg"},
            "annotations": each,
            "predictions": [annotation("wrong"), 7],
        }
        for name, each in annotations.items()
    ]
    dataset = read(tmp_path, tasks, *(f"{name}.jpg" for name in annotations))
    counts = {example.name: len(objects_of(dataset, example)) for example in dataset.examples}
    assert (dataset.classes, counts) == (("right",), {"latest": 1, "truth": 1, "empty": 0})
    assert mentions(dataset, "skipped.jpg", "untouched.jpg", "not annotated")
    with pytest.raises(InputError, match="none of its tasks has a submitted annotation"):
        read(tmp_path, tasks[3:4])


def minimal(name, key, **results):
    return {
        "image": name,
        "id": key,
        "annotator": 1,
        "annotation_id": key,
        "lead_time": 2,
        **results,
    }


def test_json_min(tmp_path):
    box = {**CAT["value"], **SIZE}
    tasks = [
        minimal("a.jpg", 1, label=[{**box, "rectanglelabels": ["wrong"]}]),
        minimal("a.jpg", 1, label=[box], camera="north"),
        minimal("b.jpg", 2),
        {"image": "c.jpg", "id": 3, "camera": "north", "annotation_id": None},
    ]
    dataset = read(tmp_path, tasks, "a.jpg", "b.jpg", "c.jpg")
    assert [objects_of(dataset, e) for e in dataset.examples] == [(("cat", tuple(BOX)),), ()]


@pytest.mark.parametrize("is_minimal", [False, True])
def test_choices_are_classes(tmp_path, is_minimal):
    choices = {"a.jpg": ["cat"], "b.jpg": ["dog"], "c.jpg": ["cat", "dog"], "d.jpg": []}
    tasks = [
        minimal(name, key, choice=chosen[0] if len(chosen) == 1 else {"choices": chosen})
        if is_minimal
        else task(name, {"type": "choices", "value": {"choices": chosen}})
        for key, (name, chosen) in enumerate(choices.items(), start=1)
    ]
    dataset = read(tmp_path, tasks, *choices)
    assert [each.labels for each in dataset.examples] == [(0,), (1,), (0, 1)]
    dataset = open_dataset(tmp_path, "classification")
    assert labels_of(dataset) == {"a": "cat", "b": "dog"}
    assert mentions(dataset, "c.jpg", "several classes")
    assert mentions(dataset, "d.jpg", "no choice")
