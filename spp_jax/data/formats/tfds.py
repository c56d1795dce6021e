"""TensorFlow Datasets, read through `tfds.data_source`, which needs no TensorFlow."""

from __future__ import annotations

import io
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Dataset, Example, LazyExamples, Objects, Task, chain
from spp_jax.data.images.decoding import Deferred
from spp_jax.data.naming import split_named
from spp_jax.errors import InputError, import_extra


def _open_sources(name: str) -> dict[str, Any]:
    tfds = import_extra("tensorflow_datasets", "tfds", f"reading tfds:{name}")
    # Prepared files describe themselves; TFDS need not ask its public bucket.
    tfds.core.utils.gcs_utils._is_gcs_disabled = True
    folder = os.environ.get("TFDS_DATA_DIR", str(Path("~/tensorflow_datasets").expanduser()))
    try:
        # Our reader decodes the images, as it does all others.
        undecoded = {"image": tfds.decode.SkipDecoding()}
        return dict(tfds.data_source(name, data_dir=folder, download=False, decoders=undecoded))
    except Exception as error:  # TFDS raises anything from AssertionError to ImportError.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"tfds:{name} cannot be read from {folder} ({cause}). Set TFDS_DATA_DIR, or prepare "
            f"it with: tfds build {name} --file_format=array_record (which may need TensorFlow)"
        ) from error


def _objects(record: Any, is_voc: bool) -> Objects:
    with Image.open(io.BytesIO(record["image"])) as image:
        width, height = image.size
    found = record["objects"]
    boxes = np.reshape(found["bbox"], (-1, 4))[:, [1, 0, 3, 2]] * [width, height, width, height]
    if is_voc:  # TFDS divides VOC's one-based corners by the size and does nothing else.
        boxes = np.maximum(boxes.round(2) - [1, 1, 0, 0], 0)
    crowd = np.asarray(found["is_crowd"], bool) if "is_crowd" in found else None
    difficult = np.asarray(found.get("is_difficult", np.zeros(len(boxes))), bool)
    difficult = difficult if crowd is None else difficult | crowd
    labels = np.asarray(found["label"], np.int32)
    return Objects(boxes.astype(np.float32), labels, difficult, crowd=crowd)


def _encoded_image(source: Any, index: int) -> bytes:
    return source[index]["image"]


def _example(name: str, split: str, source: Any, index: int) -> Example:
    record, title = source[index], f"{split}-{index}"
    # Examples are kept in lists, which must not hold the images.
    fetch = partial(_encoded_image, source, index)
    # Files of proposals are matched by the end of an image's name.
    file_name = os.fsdecode(record.get("image/filename", record.get("file_name", title)))
    image = Deferred(f"tfds:{name}/{split}/{file_name}", fetch)
    if "objects" not in record:
        return Example(title, image, int(record["label"]))
    return Example(Path(file_name).stem, image, objects=_objects(record, name.startswith("voc")))


def read_tfds(name: str) -> Dataset:
    sources = _open_sources(name)
    features = next(iter(sources.values())).dataset_info.features
    has_boxes = "objects" in features
    if not has_boxes and "label" not in features:
        raise InputError(f"tfds:{name} has neither a 'label' nor an 'objects' feature")
    label = features["objects"]["label"] if has_boxes else features["label"]
    splits = {
        split_named(split) or split: LazyExamples(len(data), partial(_example, name, split, data))
        for split, data in sources.items()
    }
    # ImageNet's test split comes with every label -1.
    splits = {k: v for k, v in splits.items() if len(v) and (has_boxes or v[0].label >= 0)}
    everything = chain(list(splits.values()))
    if has_boxes and {"train", "val"} <= set(splits):
        splits["trainval"] = chain([splits["train"], splits["val"]])
    task: Task = "detection" if has_boxes else "classification"
    return Dataset(f"tfds:{name}", task, tuple(label.names), everything, splits, format="tfds")
