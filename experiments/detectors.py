"""Fits a detector to each dataset from an empty cache, and records its cost and its accuracy.

    python -m experiments.detectors data/aquarium data/bccd data/raccoon data/voc2007

That takes about 45 minutes on two cores. Nothing else should run meanwhile.
"""

from __future__ import annotations

import json
import re
import shlex
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments.benchmarks.commands import time_command
from experiments.support.report import Table, hardware, print_tables
from spp_jax import detect
from spp_jax.atomic import write_text
from spp_jax.cli.models import open_models
from spp_jax.cli.runner import run
from spp_jax.data import open_dataset
from spp_jax.data.files import read_json
from spp_jax.detect.evaluation import judged
from spp_jax.detect.learned.calibration import best_f1
from spp_jax.settings import to_json


@dataclass(frozen=True)
class Row:
    data: str
    flags: str
    fitted_on: int
    scored_on: int
    seconds: float
    peak_megabytes: float
    voc07: float
    ap50: float
    ap50_95: float
    f1_at_zero: float
    best_f1: float
    hardware: str


def measure(data: Path, flags: str, model: Path) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        command = "fit-detector", "--data", data, "--out", model, "--overwrite", *shlex.split(flags)
        cost = time_command(*command, SPP_JAX_CACHE=cache, JAX_COMPILATION_CACHE_DIR="")
    dataset = open_dataset(data, "detection")
    examples = list(dataset.for_evaluation())
    found, _ = detect.detect_all(open_models([str(model)], True), examples, dataset.classes)
    voc07, area, coco = (
        detect.score_detections(found, examples, dataset.classes, metric).mean
        for metric in ("voc07", "area", "coco")
    )
    verdicts = (
        judged(each, example.annotated) for each, example in zip(found, examples, strict=True)
    )
    is_hit, counts = map(np.concatenate, zip(*verdicts, strict=True))
    scores, is_hit = np.concatenate([each.scores for each in found])[counts], is_hit[counts]
    objects = sum(int((~example.annotated.difficult).sum()) for example in examples)
    at_zero = float(2 * is_hit[scores > 0].sum() / ((scores > 0).sum() + objects))
    sizes = len(dataset.for_fitting()), len(examples)
    f1s = at_zero, best_f1(scores, is_hit, objects)
    return Row(data.name, flags, *sizes, *cost, voc07, area, coco, *f1s, hardware())


def table(rows: list[Row]) -> Table:
    columns = "data", "flags", "images", "fitting", "AP50", "AP50-95", "11-point", "F1 at 0 (best)"
    cells = [
        [
            row.data,
            row.flags,
            f"{row.fitted_on} / {row.scored_on}",
            f"{row.seconds / 60:.1f} min, {row.peak_megabytes / 1024:.1f} GiB",
            *(f"{value:.3f}" for value in (row.ap50, row.ap50_95, row.voc07)),
            f"{row.f1_at_zero:.3f} ({row.best_f1:.3f})",
        ]
        for row in rows
    ]
    return Table("Detectors", columns, cells)


def main(
    datasets: tuple[Path, ...], /, flags: str = "", out: Path = Path("runs/detectors")
) -> None:
    """Time spp fit-detector, and score its detector on the test split, or else on val.

    Args:
      datasets: Folders with a training split and a test or validation one.
      flags: For spp fit-detector, as in --flags="--preset small-data".
      out: The folder for the models and for results.json. Rows that it holds are not run again.
    """
    path = out / "results.json"
    rows = [Row(**fields) for fields in read_json(path)] if path.exists() else []
    for data in datasets:
        if (data.name, flags) not in {(row.data, row.flags) for row in rows}:
            name = "-".join([data.name, *re.findall(r"[A-Za-z0-9]+", flags)])
            rows.append(measure(data, flags, out / name))
            write_text(path, json.dumps(to_json(rows), indent=1) + "\n")
    print_tables(table(rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
