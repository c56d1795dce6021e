"""Fits a detector to each dataset from an empty cache, and records its cost and its accuracy.

    python -m experiments.detectors data/aquarium data/bccd data/raccoon

That takes about half an hour on two cores. Nothing else should run meanwhile. To choose settings
without looking at a test split, fit on a part of the training split and score the rest:

    python -m experiments.detectors data/aquarium --hold-out 0.25
"""

from __future__ import annotations

import argparse
import json
import re
import shlex
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from experiments.benchmarks.commands import time_command
from experiments.support.report import Table, hardware, print_tables
from spp_jax import detect
from spp_jax.atomic import write_text
from spp_jax.cli.models import open_models
from spp_jax.cli.runner import run
from spp_jax.data import Example, open_dataset
from spp_jax.data.files import read_json
from spp_jax.data.fitted import keep_back
from spp_jax.detect.evaluation import judged
from spp_jax.detect.interface import BaseDetector
from spp_jax.detect.learned.calibration import best_f1
from spp_jax.detect.running import detect_each
from spp_jax.settings import to_json

_TIMED_IMAGES = 24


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
    # The share of the training split that was scored, in place of a test split.
    hold_out: float | None = None
    # For each scored image, in a stream, once its programs are compiled.
    seconds_per_image: float | None = None


def _seconds_per_image(models: Sequence[BaseDetector], examples: Sequence[Example]) -> float:
    timed, started = examples[:_TIMED_IMAGES], time.perf_counter()
    list(detect_each(models, (example.image for example in timed)))
    return (time.perf_counter() - started) / len(timed)


def measure(data: Path, flags: str, model: Path, hold_out: float | None = None) -> Row:
    words = shlex.split(flags)
    splitting = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    splitting.add_argument("--split")
    dataset = open_dataset(data, "detection")
    fitted = dataset.for_fitting(splitting.parse_known_args(words)[0].split)
    if hold_out is None:
        examples = list(dataset.for_evaluation())
    else:
        (fitted, examples), words = keep_back(fitted, hold_out), [*words, f"--hold-out={hold_out}"]
    with tempfile.TemporaryDirectory() as cache:
        command = "fit-detector", "--data", data, "--out", model, "--overwrite", *words
        cost = time_command(*command, SPP_JAX_CACHE=cache, JAX_COMPILATION_CACHE_DIR="")
    models = open_models([str(model)], True)
    found, _ = detect.detect_all(models, examples, dataset.classes)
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
    sizes, pace = (len(fitted), len(examples)), _seconds_per_image(models, examples)
    f1s = at_zero, best_f1(scores, is_hit, objects)
    return Row(data.name, flags, *sizes, *cost, voc07, area, coco, *f1s, hardware(), hold_out, pace)


def table(rows: list[Row]) -> Table:
    columns = "data", "flags", "images", "fitting", "AP50", "AP50-95", "11-point", "F1 at 0 (best)"
    cells = [
        [
            row.data,
            row.flags,
            f"{row.fitted_on} / {row.scored_on}{' held out' if row.hold_out else ''}",
            f"{row.seconds / 60:.1f} min, {row.peak_megabytes / 1024:.1f} GiB",
            *(f"{value:.3f}" for value in (row.ap50, row.ap50_95, row.voc07)),
            f"{row.f1_at_zero:.3f} ({row.best_f1:.3f})",
            f"{row.seconds_per_image:.2f} s" if row.seconds_per_image else "",
        ]
        for row in rows
    ]
    return Table("Detectors", (*columns, "an image"), cells)


def main(
    datasets: tuple[Path, ...],
    /,
    flags: str = "",
    out: Path = Path("runs/detectors"),
    hold_out: float | None = None,
) -> None:
    """Time spp fit-detector, and score its detector on the test split, or else on val.

    Args:
      datasets: Folders with a training split and a test or validation one.
      flags: For spp fit-detector, as in --flags="--preset small-data".
      out: The folder for the models and for results.json. Rows that it holds are not run again.
      hold_out: Fit without this share of the training split, and score that share instead. The
        same images are held out whatever the other flags. The time includes scoring them once.
    """
    path = out / "results.json"
    rows = [Row(**fields) for fields in read_json(path)] if path.exists() else []
    for data in datasets:
        if (data.name, flags, hold_out) not in {(r.data, r.flags, r.hold_out) for r in rows}:
            words = re.findall(r"[A-Za-z0-9]+", f"{flags} held {hold_out}" if hold_out else flags)
            rows.append(measure(data, flags, out / "-".join([data.name, *words]), hold_out))
            write_text(path, json.dumps(to_json(rows), indent=1) + "\n")
    print_tables(table(rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
