"""An exported detector in other people's runtimes and clients, beside ONNX Runtime.

python -m experiments.benchmarks.export.clients voc.onnx voc-int8.onnx --images photos/
"""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from experiments.benchmarks.export import plain_client
from experiments.benchmarks.export.files import (
    Forward,
    cpu_session,
    run_ultralytics,
    runtime_version,
)
from experiments.benchmarks.export.plain_client import Boxes
from experiments.benchmarks.harness import PEER_PYTHON
from experiments.support.report import Table, print_tables, require_result_file, write_result
from spp_jax.cli.runner import run
from spp_jax.data.files import read_json
from spp_jax.data.images.decoding import open_image
from spp_jax.data.images.finding import expand_images
from spp_jax.ops.boxes import box_iou

# Boxes above the first are looked for among those above the second.
_SURE, _REPORTED, _SAME_IOU = 0.25, 0.1, 0.5


class Match(NamedTuple):
    file: str
    client: str
    boxes: int
    matched: int
    median_iou: float
    median_change: float


def in_openvino(path: Path) -> Forward:
    os.environ.setdefault("CI", "true")  # Otherwise it reports that it was imported.
    import openvino

    # On some processors it would compute in bfloat16, which cannot hold a pixel's position.
    model = openvino.Core().compile_model(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return lambda x: model(x)[0]


def in_opencv(path: Path) -> Forward:
    import cv2

    network = cv2.dnn.readNetFromONNX(str(path))

    def forward(x: np.ndarray) -> np.ndarray:
        network.setInput(x)
        return network.forward()

    return forward


def _in_ultralytics(peer: Path, path: Path, images: Sequence[Image.Image]) -> list[Boxes]:
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name, f"{index}.bmp") for index in range(len(images))]
        for image, file in zip(images, files, strict=True):
            image.save(file)
        run_ultralytics(peer, Path(name), "detect", path.absolute(), _REPORTED, *files)
        tables = (np.reshape(each, (-1, 6)) for each in read_json(Path(name, "boxes.json")))
        return [Boxes(rows[:, :4], rows[:, 4], rows[:, 5]) for rows in tables]


def _match(file: str, client: str, wanted: Sequence[Boxes], found: Sequence[Boxes]) -> Match:
    pairs, count = [], 0
    for ours, theirs in zip(wanted, found, strict=True):
        overlaps = box_iou(ours.corners, theirs.corners) * (ours.labels[:, None] == theirs.labels)
        for row, confidence in zip(overlaps, ours.confidences, strict=True):
            count += int(confidence > _SURE)
            if confidence > _SURE and row.max(initial=0) > _SAME_IOU:
                pairs.append((row.max(), abs(theirs.confidences[row.argmax()] - confidence)))
    return Match(file, client, count, len(pairs), *np.median(pairs or [(0, 1)], axis=0).tolist())


def _matches(path: Path, images: Sequence[Image.Image], peer: Path) -> list[Match]:
    forward, size = cpu_session(path.read_bytes(), threads=1)
    # Clients resize with different filters, so they are given images that need no resizing.
    zooms = (min(size[0] / each.height, size[1] / each.width) for each in images)
    images = [
        each.resize([round(zoom * side) for side in each.size])
        for each, zoom in zip(images, zooms, strict=True)
    ]

    def plainly(forward: Forward) -> list[Boxes]:
        return [plain_client.detect(forward, size, each, _REPORTED) for each in images]

    clients: dict[str, Callable[[], list[Boxes]]] = {
        "OpenVINO": lambda: plainly(in_openvino(path)),
        "OpenCV's dnn": lambda: plainly(in_opencv(path)),
        "Ultralytics": lambda: _in_ultralytics(peer, path, images),
    }
    wanted = plainly(forward)
    return [_match(path.name, name, wanted, detect()) for name, detect in clients.items()]


def main(
    files: tuple[Path, ...],
    /,
    images: Path,
    count: int = 16,
    peer: Path = PEER_PYTHON,
    out: Path = Path("runs/export_clients.json"),
) -> None:
    """Compare each client's boxes with those that ONNX Runtime gives.

    Args:
      files: Exported detectors.
      images: A folder of photographs.
      count: How many of them to use.
      peer: A Python that has ultralytics and onnxruntime.
      out: The result file.
    """
    require_result_file(out)
    photographs = [open_image(each) for each in expand_images([images])[:count]]
    rows = [row for file in files for row in _matches(file, photographs, peer)]
    settings = {"images": len(photographs), "onnxruntime": runtime_version()}
    write_result(out, settings, [row._asdict() for row in rows])
    cells = [
        [file, name, f"{same} of {boxes}", f"{iou:.4f}", f"{change:.1g}"]
        for file, name, boxes, same, iou, change in rows
    ]
    columns = ["file", "client", "boxes found again", "median IoU", "median change in probability"]
    print_tables(Table(f"Beside ONNX Runtime, on {len(photographs)} images", columns, cells))


if __name__ == "__main__":
    sys.exit(run(main, None))
