"""Whole commands, timed in turn with the unit: starting JAX and making one array."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import NotRequired, TypedDict

import numpy as np

from experiments.benchmarks.commands import cache_in, time_command, time_python
from experiments.benchmarks.harness import duration
from experiments.support.report import Table, hardware
from spp_jax.cli.main import COMMANDS
from spp_jax.data.detections import Detections
from spp_jax.data.results import write_results
from spp_jax.data.sources import open_dataset
from spp_jax.models.names import LITE0, SPPNET_VOC
from spp_jax.progress import log

UNIT = "import jax.numpy as j; j.zeros(1).block_until_ready()"


class Timing(TypedDict):
    work: str
    seconds: float
    unit_seconds: float
    repeats: int
    note: NotRequired[str]
    accuracy: NotRequired[float]


@dataclass(frozen=True)
class CommandRow:
    title: str
    # From the title and an empty folder to work in.
    time: Callable[[str, Path], Timing]


def beside_unit(
    arguments: Sequence[object], title: str, folder: Path, *, repeats: int = 3, warm: bool = True
) -> Timing:
    """Medians. Unless it is `warm`, each run has an empty cache."""

    def run(index: int) -> float:
        return time_command(*arguments, **cache_in(folder / f"cache{index}"))[0]

    if warm:
        run(0)
    pairs = [(time_python("-c", UNIT)[0], run(0 if warm else i)) for i in range(repeats)]
    unit, seconds = map(median, zip(*pairs, strict=True))
    return {"work": title, "seconds": seconds, "unit_seconds": unit, "repeats": repeats}


def _slowest_help(title: str, folder: Path) -> Timing:
    name = max(COMMANDS, key=lambda name: time_command(name, "--help", **cache_in(folder))[0])
    return {**beside_unit([name, "--help"], title, folder), "note": f"the slowest: {name}"}


def _score(boxes: Path, title: str, folder: Path) -> Timing:
    """The dataset's own boxes stand in for detections."""
    dataset = open_dataset(boxes, "detection")
    examples, results = list(dataset.for_evaluation()), folder / "results"
    truths = (each.annotated for each in examples)
    found = [Detections.of(x.boxes, np.ones(len(x.boxes)), x.labels) for x in truths]
    write_results(results, dataset, examples, found)
    timing = beside_unit(["score", "--data", boxes, "--results", results], title, folder)
    return {**timing, "note": f"{len(examples):,} images"}


def rows(photograph: Path, boxes: Path | None) -> list[CommandRow]:
    found = [
        CommandRow("spp --help", partial(beside_unit, ["--help"], repeats=1)),
        CommandRow("spp --version", partial(beside_unit, ["--version"], repeats=1)),
        CommandRow("spp COMMAND --help", _slowest_help),
    ]
    if boxes:
        found.append(CommandRow("spp inspect", partial(beside_unit, ["inspect", boxes])))
        found.append(CommandRow("spp score", partial(_score, boxes)))
    for command, model in (("classify", LITE0), ("detect", SPPNET_VOC)):
        title, run = f"spp {command} {model}", partial(beside_unit, [command, model, photograph])
        found.append(CommandRow(f"{title}, warm", run))
        found.append(CommandRow(f"{title}, empty cache", partial(run, repeats=2, warm=False)))
    return found


def measure(row: CommandRow) -> Timing:
    log.info("%s", row.title)
    with tempfile.TemporaryDirectory() as folder:
        return row.time(row.title, Path(folder))


def table(results: Sequence[Timing]) -> Table:
    rows = [
        [
            each["work"],
            duration(each["seconds"]),
            duration(each["unit_seconds"]),
            f"{each['seconds'] / each['unit_seconds']:.2f}",
            each.get("note", ""),
        ]
        for each in results
    ]
    return Table(f"Whole commands on {hardware()}", ["work", "time", "unit", "units", "note"], rows)
