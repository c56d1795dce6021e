"""`spp inspect`."""

from __future__ import annotations

from collections.abc import Iterator
from json import dumps
from os import PathLike
from pathlib import Path
from typing import Annotated

import tyro

from spp_jax.cli.runner import say
from spp_jax.data.assembly.label_sets import Labelling
from spp_jax.data.dataset import Dataset
from spp_jax.data.formats.names import Format, LabelCount
from spp_jax.data.inspection import ProblemGroup, Report, inspect_dataset
from spp_jax.data.sources import open_labelled
from spp_jax.errors import InputError
from spp_jax.progress import log, one_line

_PLACES_SHOWN = 12


def _problem_lines(group: ProblemGroup) -> Iterator[str]:
    places = group["places"]
    if len(places) < 2:
        yield "  " + ": ".join([*places, group["cause"]])
        return
    yield f"  {group['cause']} ({len(places)} times):"
    yield from (f"    {place}" for place in places[:_PLACES_SHOWN])
    if len(places) > _PLACES_SHOWN:
        yield f"    and {len(places) - _PLACES_SHOWN} more, which --json lists"


def _lines(report: Report) -> Iterator[str]:
    boxes = f", {report['boxes']} boxes" if report["task"] == "detection" else ""
    splits = ", ".join(f"{name} {count}" for name, count in report["splits"].items())
    classes = len(report["classes"])
    task = "multi-label classification" if report["task"] == "multi-label" else report["task"]
    yield f"{report['images']} images{boxes}, {classes} classes, for {task}"
    if sizes := report.get("labels_per_image"):
        counts = ", ".join(f"{count} with {size}" for size, count in sizes.items())
        yield f"Images by their number of classes: {counts}"
    yield f"Splits: {splits or 'none'}"
    yield f"Format: {report['format']}"
    yield from (f"{count:8}  {name}" for name, count in report["classes"].items())
    yield f"{sum(group['count'] for group in report['problem_groups']) or 'No'} problems"
    for group in report["problem_groups"]:
        yield from _problem_lines(group)


def _require_apart(folder: Path, dataset: Dataset) -> None:
    """Refuse a folder in which the drawings would later be read as part of the dataset."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--draw {folder} is a file; name a folder")
    target = folder.resolve()
    if dataset.format == "folders":
        is_inside = target.is_relative_to(Path(dataset.name).resolve())
    else:
        images = (example.image for example in dataset.examples)
        parents = {Path(image).parent for image in images if isinstance(image, PathLike)}
        # Whatever is under the folder of a YOLO split is background.
        is_deep = dataset.format == "yolo" and dataset.splits
        places = {target, *target.parents} if is_deep else {target}
        is_inside = any(parent.resolve() in places for parent in parents)
    if is_inside:
        raise InputError(f"--draw {folder} is among the dataset's images; choose another folder")


def inspect(
    data: Annotated[str, tyro.conf.arg(metavar="SRC")],
    /,
    split: str | None = None,
    json: bool = False,
    format: Format | None = None,
    images: Path | None = None,
    draw: Path | None = None,
    encoding: str | None = None,
    labels: LabelCount | None = None,
    label_separator: str | None = None,
) -> None:
    """Say what was read from a dataset, and what is wrong with it.

    Args:
      data: A folder, an annotation file, a data.yaml, tfds:NAME, or demo.
      split: By default, everything.
      json: Print one JSON object.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
      draw: A folder for a sample of the images with their annotations drawn.
      encoding: The code page of text files that are not Unicode, such as gbk. By default, it is
        recognised.
      labels: How many classes an image has, as in spp fit-classifier.
      label_separator: What divides the classes in a cell, as in spp fit-classifier.
    """
    labelling = Labelling(labels, label_separator)
    dataset = open_labelled(data, None, labelling, format=format, images=images, encoding=encoding)
    if draw:
        from spp_jax.viz.annotations import save_sample  # Matplotlib is slow to import.

        _require_apart(draw, dataset)
        paths = save_sample(dataset.split(split or "all"), dataset.classes, draw)
        log.info("Drew the annotations of %d images in %s", len(paths), draw)
    report = inspect_dataset(dataset, split)
    for line in [dumps(report)] if json else _lines(report):
        say(one_line(line))
