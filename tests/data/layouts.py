"""One small dataset, and writers of it in every format."""

import json
import zlib
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np
from PIL import Image

from tests.samples import voc_object, voc_xml

WIDTH, HEIGHT = 80, 50
CLASSES = ("zèbre", "ant hill")


@dataclass(frozen=True)
class Scene:
    split: str
    name: str
    objects: tuple[tuple[str, tuple[int, int, int, int]], ...]


SCENES = (
    Scene("train", "a", (("zèbre", (10, 10, 30, 40)), ("ant hill", (40, 5, 80, 25)))),
    Scene("train", "b.2", (("ant hill", (2, 2, 22, 12)),)),
    Scene("train", "empty", ()),
    Scene("val", "c d", (("zèbre", (20, 20, 60, 50)),)),
)


def put(path, content=None, size=(WIDTH, HEIGHT)):
    """Write text, bytes or JSON; or by default, an image that differs from every other."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if content is None:
        random = np.random.default_rng(zlib.crc32("/".join(path.parts[-4:]).encode()))
        Image.fromarray(random.integers(0, 256, (4, 4, 3), np.uint8)).resize(size).save(path)
    else:
        content = (
            json.dumps(content, ensure_ascii=False) if isinstance(content, dict | list) else content
        )
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def put_images(root, *names):
    for name in names:
        put(root / name)
    return root


def voc(*objects, filename=""):
    one_based = (voc_object(name, np.add(box, [1, 1, 0, 0])) for name, box in objects)
    return voc_xml(*one_based, size=(WIDTH, HEIGHT), extra=f"<filename>{filename}</filename>")


def coco(images, categories=CLASSES):
    """`images` maps each file name to its objects."""
    return {
        "images": [{"id": i, "file_name": name} for i, name in enumerate(images)],
        "categories": [{"id": i + 1, "name": name} for i, name in enumerate(categories)],
        "annotations": [
            {"image_id": i, "category_id": categories.index(c) + 1, "bbox": [x, y, r - x, b - y]}
            for i, objects in enumerate(images.values())
            for c, (x, y, r, b) in objects
        ],
    }


def _by_split(scenes):
    return {s.split: [scene for scene in scenes if scene.split == s.split] for s in scenes}.items()


def write_voc(root, scenes):
    for s in scenes:
        put(root / "xml" / s.split / f"{s.name}.xml", voc(*s.objects))


def _classes_of(scenes):
    names = tuple(dict.fromkeys(name for s in scenes for name, _ in s.objects))
    return CLASSES if set(names) <= set(CLASSES) else names


def write_coco(root, scenes):
    for split, members in _by_split(scenes):
        document = coco({f"{s.name}.jpg": s.objects for s in members}, _classes_of(scenes))
        put(root / "annotations" / f"instances_{split}2017.json", document)


def write_yolo(root, scenes):
    paths = "".join(f"{split}: images/{split}\n" for split, _ in _by_split(scenes))
    names = _classes_of(scenes)
    put(root / "data.yaml", f"{paths}names: [{', '.join(names)}]\n")
    for s in scenes:
        rows = (
            f"{names.index(c)} {(x + r) / 2 / WIDTH} {(y + b) / 2 / HEIGHT} "
            f"{(r - x) / WIDTH} {(b - y) / HEIGHT}\n"
            for c, (x, y, r, b) in s.objects
        )
        put(root / "labels" / s.split / f"{s.name}.txt", "".join(rows))


def write_labelme(root, scenes):
    for s in scenes:
        shapes = [
            {"label": c, "points": [box[2:], box[:2]], "shape_type": "rectangle"}
            for c, box in s.objects
        ]
        document = {"shapes": shapes, "imagePath": f"..\\{s.name}.jpg", "imageData": None}
        put(root / "images" / s.split / f"{s.name}.json", document)


def write_cvat(root, scenes):
    images = (
        f'<image name="{s.name}.jpg" subset="{s.split.title()}">\n'
        + "".join(
            f'<box label="{c}" xtl="{x}" ytl="{y}" xbr="{r}" ybr="{b}"/>\n'
            for c, (x, y, r, b) in s.objects
        )
        + "</image>\n"
        for s in scenes
    )
    put(root / "annotations.xml", f"<annotations>\n{''.join(images)}</annotations>\n")


def write_csv(root, scenes):
    for split, members in _by_split(scenes):
        rows = (
            f"{s.name}.jpg,{WIDTH},{HEIGHT},{c},{','.join(map(str, box))}\n"
            for s in members
            for c, box in s.objects or [("", [""] * 4)]
        )
        header = "filename,width,height,class,xmin,ymin,xmax,ymax\n"
        put(root / f"{split}_labels.csv", header + "".join(rows))


def region(name, box, size=(WIDTH, HEIGHT), **value):
    """One result of an annotation in Label Studio."""
    (x, y, r, b), (width, height) = box, size
    corner = {"x": 100 * x / width, "y": 100 * y / height}
    sides = {"width": 100 * (r - x) / width, "height": 100 * (b - y) / height}
    return {
        "type": "rectanglelabels",
        "original_width": width,
        "original_height": height,
        "value": {**corner, **sides, "rotation": 0, "rectanglelabels": [name], **value},
    }


def task(url, *results, **annotation):
    return {"data": {"image": url}, "annotations": [{"result": list(results), **annotation}]}


def write_label_studio(root, scenes):
    for split, members in _by_split(scenes):
        tasks = [
            task(f"/data/local-files/?d={quote(s.name)}.jpg", *(region(*o) for o in s.objects))
            for s in members
        ]
        put(root / f"project-{split}.json", tasks)


WRITERS = {
    "voc": write_voc,
    "coco": write_coco,
    "yolo": write_yolo,
    "labelme": write_labelme,
    "cvat": write_cvat,
    "csv": write_csv,
    "label-studio": write_label_studio,
}


def write_dataset(root, *formats, scenes=SCENES):
    put_images(root, *(f"images/{s.split}/{s.name}.jpg" for s in scenes))
    for name in formats:
        WRITERS[name](root, scenes)
    return root


def objects_of(dataset, example):
    boxes = map(tuple, example.objects.boxes.astype(float).round(2).tolist())
    return tuple(zip((dataset.classes[i] for i in example.objects.labels), boxes, strict=True))


def scenes_of(dataset):
    return tuple(
        Scene(split, example.name, objects_of(dataset, example))
        for split, examples in dataset.splits.items()
        for example in examples
    )


def boxes_of(dataset):
    return [list(box) for example in dataset.examples for _, box in objects_of(dataset, example)]


def split_sizes(dataset):
    return {name: len(examples) for name, examples in dataset.splits.items()}


def mentions(dataset, *texts):
    """Whether one problem has all of `texts`."""
    return any(all(text in problem for text in texts) for problem in dataset.problems)
