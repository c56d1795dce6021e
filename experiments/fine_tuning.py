"""What fine-tuning gains or loses in section 4's detector, one setting at a time.

    python -m experiments.fine_tuning --data /path/to/VOC2007 --preset paper

It takes the settings of `voc_detection`, and scores ftfc7 at one scale. Only training images are
used: the last three eighths are held out. Run it again to resume.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from experiments import voc_detection
from experiments.support.detection_study import Recipe, Study
from experiments.support.report import (
    CHANGE_COLUMNS,
    Table,
    change_cells,
    percent,
    print_tables,
    write_result,
)
from spp_jax.cli.runner import run
from spp_jax.detect import DetectorConfig
from spp_jax.errors import InputError
from spp_jax.precision import matmul_precision
from spp_jax.progress import log

Results = dict[str, Any]
BASELINE, _FITTED_SHARE = "ftfc7", 5 / 8


@dataclass(frozen=True)
class Settings(voc_detection.Settings):
    out: Path = Path("runs/fine_tuning.json")
    """The result file."""


def variations(tuned: DetectorConfig, untuned: DetectorConfig) -> dict[str, DetectorConfig]:
    def tuning(**changes: Any) -> DetectorConfig:
        return replace(tuned, fine_tuning=replace(tuned.fine_tuning, **changes))

    def regressing(**changes: Any) -> DetectorConfig:
        return replace(tuned, regression=replace(tuned.regression, enabled=True, **changes))

    own = tuned.fine_tuning
    return {
        BASELINE: tuned,
        "pool5": untuned,
        "ftfc7 bb": regressing(),
        "ftfc7 bb, a tenth of the ridge": regressing(ridge=tuned.regression.ridge / 10),
        f"ftfc7, {'no' if own.mirror else 'with'} mirror images": tuning(mirror=not own.mirror),
        "pool5, centred": replace(untuned, svm=replace(untuned.svm, centre=True)),
        "ftfc7, inputs not centred": tuning(new_centred=False),
        "ftfc7, ten times the SVMs' C": replace(tuned, svm=replace(tuned.svm, c=10 * tuned.svm.c)),
        "ftfc7, a third of the rate": tuning(
            learning_rate=own.learning_rate / 3, new_learning_rate=own.new_learning_rate / 3
        ),
        "ftfc7, negatives from IoU 0": tuning(least_negative_iou=0.0),
    }


def measure(settings: Settings) -> Results:
    whole = voc_detection.open_study(settings)
    cut = int(_FITTED_SHARE * len(whole.training))
    if not cut:
        raise InputError(f"{settings.data} has too few training images to hold any out")
    study = Study(whole.classes, whole.training[:cut], whole.training[cut:], settings.precision)
    network, base, *_ = voc_detection.base_recipe(settings, settings.backbones[0], study.training)
    tuned, untuned = (
        voc_detection.variant(base, settings, "1 scale", layer) for layer in ("ftfc7", "pool5")
    )
    results: Results = {"images": study.counts, "rows": {}}
    with matmul_precision(settings.precision):
        for name, config in variations(tuned, untuned).items():
            log.info("Measuring %s", name)
            recipe = Recipe(network, config)
            change = study.change([recipe], [Recipe(network, tuned)])
            results["rows"][name] = {"mAP": study.scores(recipe)["mAP"]} | change
            write_result(Path(settings.out), settings, results)
    return results


def table(results: Results) -> Table:
    rows = [
        [name, percent(row["mAP"]), *([""] * 3 if name == BASELINE else change_cells(row))]
        for name, row in results["rows"].items()
    ]
    note = "Fitted on {fitted} training images, and scored on {tested} others."
    columns = ["detector", "mAP", *CHANGE_COLUMNS]
    return Table(
        f"11-point mAP (%), against {BASELINE}", columns, rows, note.format(**results["images"])
    )


def main(settings: Settings) -> None:
    """Vary the scaling, C, the rate, the sampling, the mirroring and the ridge."""
    print_tables(table(measure(settings)))


if __name__ == "__main__":
    sys.exit(run(main, None))
