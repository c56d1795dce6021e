"""A detector's AP beside that of its float and int8 exports, which a plain YOLOv8 client runs.

python -m experiments.benchmarks.export.accuracy --data data/voc2007 --split val
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, get_args

from experiments.benchmarks.export import plain_client
from experiments.benchmarks.export.files import cpu_session, exported, runtime_version
from experiments.support.report import Table, print_tables, require_result_file, write_result
from spp_jax.cli.runner import run
from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.data.files import read_json
from spp_jax.data.images.decoding import open_image
from spp_jax.data.sources import open_dataset
from spp_jax.detect.evaluation import score_detections
from spp_jax.detect.running import detect_all
from spp_jax.errors import InputError
from spp_jax.loading import load_model
from spp_jax.parallel import parallel_map
from spp_jax.progress import track

Form = Literal["original", "float", "int8"]


def through_client(content: bytes, examples: Sequence[Example]) -> list[Detections]:
    forward, size = cpu_session(content, threads=1)

    def detect(example: Example) -> Detections:
        return Detections.of(*plain_client.detect(forward, size, open_image(example.image)))

    return list(track(parallel_map(detect, examples), "detecting", len(examples)))


def _scores(
    found: Sequence[Detections], examples: Sequence[Example], classes: Sequence[str]
) -> dict[str, float]:
    voc, coco = (score_detections(found, examples, classes, metric) for metric in ("voc07", "coco"))
    return {"AP50": voc.mean, "COCO AP50": coco.at_overlaps["AP50"], "COCO AP": coco.mean}


def main(
    data: str,
    model: str = "sppnet-voc",
    split: str | None = None,
    only: tuple[Form, ...] = get_args(Form),
    out: Path = Path("runs/export_accuracy.json"),
) -> None:
    """Score a detector and its two exports at their default size.

    Args:
      data: A dataset with the detector's classes. Its training images calibrate int8.
      model: A learned detector.
      split: The split to score.
      only: The rows to measure. The result file keeps its others, if its settings are the same.
      out: The result file.
    """
    require_result_file(out)
    detector, dataset = load_model(model), open_dataset(data, "detection")
    if dataset.classes != detector.classes:
        raise InputError(f"{data} must have the classes of {model}, in their order")
    examples, classes = dataset.for_evaluation(split), dataset.classes
    settings = {
        "model": model,
        "data": data,
        "split": split,
        "images": len(examples),
        "onnxruntime": runtime_version(),
    }
    saved = read_json(out) if out.exists() else {}
    results = saved["results"] if saved.get("settings") == settings else {}
    for form in only:
        if form == "original":
            results[form] = _scores(detect_all([detector], examples, classes)[0], examples, classes)
        else:
            content = exported(detector, dataset, form)
            scores = _scores(through_client(content, examples), examples, classes)
            results[form] = scores | {"bytes": len(content)}
        write_result(out, settings, results)
    columns = ["AP50", "COCO AP50", "COCO AP"]
    rows = [[form, *(f"{row[name]:.4f}" for name in columns)] for form, row in results.items()]
    print_tables(Table(f"{model} on {len(examples)} images", ["model", *columns], rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
