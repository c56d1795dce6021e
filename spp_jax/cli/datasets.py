"""`spp inspect`."""

from __future__ import annotations

from json import dumps
from pathlib import Path
from typing import Annotated

import tyro

from spp_jax.cli.runner import say
from spp_jax.data.formats.names import Format
from spp_jax.data.inspection import inspect_dataset
from spp_jax.data.sources import open_dataset


def inspect(
    data: Annotated[str, tyro.conf.arg(metavar="SRC")],
    /,
    split: str | None = None,
    json: bool = False,
    format: Format | None = None,
    images: Path | None = None,
) -> None:
    """Say what was read from a dataset, and what is wrong with it.

    Args:
      data: A folder, an annotation file, tfds:NAME, or demo.
      split: By default, everything.
      json: Print one JSON object.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
    """
    report = inspect_dataset(open_dataset(data, format=format, images=images), split)
    if json:
        return say(dumps(report))
    boxes = f", {report['boxes']} boxes" if report["task"] == "detection" else ""
    splits = ", ".join(f"{name} {count}" for name, count in report["splits"].items())
    say(f"{report['images']} images{boxes}, {len(report['classes'])} classes, for {report['task']}")
    say(f"Splits: {splits or 'none'}")
    for name, count in report["classes"].items():
        say(f"{count:8}  {name}")
    say(f"{len(report['problems']) or 'No'} problems")
    for problem in report["problems"]:
        say(f"  {problem}")
    return None
