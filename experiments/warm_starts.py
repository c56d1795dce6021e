"""Whether a learned detector gains from starting at another, such as sppnet-voc.

    python -m experiments.warm_starts data/aquarium data/bccd data/raccoon --images 10

Both sides take the default settings. Only training images are used: some to fit on, and others to
score. Run it again to resume.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tyro

from experiments.support.report import (
    Table,
    print_tables,
    require_result_file,
    short_name,
    write_result,
)
from spp_jax import detect
from spp_jax.cli.runner import run
from spp_jax.data import Dataset, open_dataset
from spp_jax.detect.fitting import require_start
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.preset import learned_config
from spp_jax.detect.learned.start import shaped_like
from spp_jax.errors import InputError, require_positive
from spp_jax.loading import load_model, load_network
from spp_jax.metrics.average_precision import Metric
from spp_jax.models.names import LITE0, SPPNET_VOC

Row = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    datasets: tyro.conf.Positional[tuple[str, ...]]
    """Datasets with boxes."""
    images: int = 10
    """To fit on, drawn at random."""
    scored: int = 100
    """At most so many of the other training images are scored."""
    start_from: str = SPPNET_VOC
    """A learned detector."""
    epochs: int | None = None
    """As in spp fit-detector."""
    out: Path = Path("runs/warm_starts.json")
    """The result file."""


def _open(data: str, images: int) -> Dataset:
    dataset = open_dataset(data, "detection")
    if len(dataset.for_fitting()) <= images:
        raise InputError(f"--images {images} leaves no training image of {data} to score")
    return dataset


def _compare(settings: Settings, dataset: Dataset, start: LearnedDetector) -> Row:
    every = dataset.for_fitting()
    shuffled = [every[int(index)] for index in np.random.default_rng(0).permutation(len(every))]
    fitted, scored = shuffled[: settings.images], shuffled[settings.images :][: settings.scored]

    def score(start_from: detect.LearnedDetector | None) -> dict[str, float]:
        network = start_from.network if start_from else load_network(LITE0)
        config = learned_config(network, fitted, epochs=settings.epochs)
        config = shaped_like(config, start.config) if start_from else config
        model = detect.fit_detector(network, fitted, dataset.classes, config, start_from=start_from)
        found, _ = detect.detect_all([model], scored, dataset.classes)
        metrics: dict[str, Metric] = {"AP50": "area", "AP50-95": "coco"}
        return {
            name: detect.score_detections(found, scored, dataset.classes, metric).mean
            for name, metric in metrics.items()
        }

    counts = {"dataset": short_name(dataset.name), "fitted": len(fitted), "scored": len(scored)}
    return counts | {"cold": score(None), "warm": score(start)}


def main(settings: Settings) -> None:
    """Fit each dataset from the ImageNet backbone, then from the detector, and score both."""
    require_positive(**{f"--{n}": getattr(settings, n) for n in ("images", "scored", "epochs")})
    require_result_file(settings.out)
    if not settings.datasets:
        raise InputError("name at least one dataset")
    start = require_start(load_model(settings.start_from), "--start-from")
    results: list[Row] = []
    for dataset in [_open(data, settings.images) for data in settings.datasets]:
        results.append(_compare(settings, dataset, start))
        write_result(settings.out, settings, results)
    rows = [
        [row["dataset"], f"{row['fitted']} / {row['scored']}"]
        + ["{AP50:.3f} / {AP50-95:.3f}".format(**row[side]) for side in ("cold", "warm")]
        for row in results
    ]
    columns = ["dataset", "fitted / scored", f"from {LITE0}", f"from {settings.start_from}"]
    print_tables(Table("AP50 / AP50-95", columns, rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
