import json

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from tests.samples import random_boxes


def as_bbox(box):
    return [*box[:2].tolist(), *(box[2:] - box[:2]).tolist()]


def annotations_and_results(seed):
    """With crowds, tied scores, a class with only crowds, and over 100 detections of a class."""
    random, annotations, results = np.random.default_rng(seed), [], []
    for image in range(1, 7):
        boxes = random_boxes(3 * (image - 1), 100, 80, 10 * seed + image)
        labels = random.integers(1, 4, len(boxes)).tolist()
        for box, label in zip(boxes, labels, strict=True):
            entry = {"image_id": image, "category_id": label}
            is_crowd = int(label == 3 or random.random() < 0.25)
            number = len(annotations) + 1
            annotations.append(entry | {"id": number, "bbox": as_bbox(box), "iscrowd": is_crowd})
            inside = box + (box[2:] - box[:2])[[0, 1, 0, 1]] * [0.25, 0.25, -0.25, -0.25]
            near = box + random.integers(-2, 3, (3, 4)) * (box[2:] - box[:2]).min() / 16
            results += [entry | {"bbox": as_bbox(each)} for each in (inside, *near)]
        strays = random_boxes(130 if image == 6 else 5, 100, 80, seed + 50 * image)
        results += [{"image_id": image, "category_id": 1, "bbox": as_bbox(b)} for b in strays]
    document = {
        "info": {},
        "images": [{"id": i, "file_name": f"{i}.png"} for i in range(1, 7)],
        "categories": [{"id": i, "name": name} for i, name in enumerate("abc", start=1)],
        "annotations": [each | {"area": each["bbox"][2] * each["bbox"][3]} for each in annotations],
    }
    return document, [each | {"score": round(random.random(), 1)} for each in results]


@pytest.mark.parametrize("seed", range(4))
def test_the_coco_metric_equals_pycocotools(seed, spp, tmp_path):
    document, results = annotations_and_results(seed)
    (data := tmp_path / "data").mkdir()
    (data / "boxes.json").write_text(json.dumps(document))
    (tmp_path / "found.json").write_text(json.dumps(results))
    for image in document["images"]:
        Image.new("RGB", (100, 80), image["id"]).save(data / image["file_name"])
    truth = COCO(data / "boxes.json")
    reference = COCOeval(truth, truth.loadRes(results), "bbox")
    for step in (reference.evaluate, reference.accumulate, reference.summarize):
        step()

    flags = ("--data", data, "--results", tmp_path / "found.json", "--metric", "coco", "--json")
    ours = json.loads(spp("score", *flags)[1])
    assert 0 < ours["mAP"] < ours["AP50"] < 1
    assert [ours[key] for key in ("mAP", "AP50", "AP75")] == pytest.approx(reference.stats[:3])
    by_class = reference.eval["precision"][..., 0, -1].mean(axis=(0, 1))
    assert ours["AP"] == pytest.approx({"a": by_class[0], "b": by_class[1]})
