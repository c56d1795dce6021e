"""Sections 2.3 and 3.1: train an SPP-net at 224 and 180.

    python -m experiments.imagenet_multisize                            # the demo, in minutes
    python -m experiments.imagenet_multisize --data /path/to/imagenet   # the paper's recipe
    python -m experiments.imagenet_multisize --data /path/to/classes --backbone resnet18

The paper's run took two to four weeks on one GPU. docs/reproducing.md says what was run here.
"""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass, fields
from pathlib import Path

from experiments.support.report import short_name
from spp_jax.classify import TrainConfig
from spp_jax.classify.training.config import is_from_scratch
from spp_jax.cli.hosts import Hosts
from spp_jax.cli.runner import run
from spp_jax.cli.training import train
from spp_jax.data.formats.demo import DEMO


@dataclass(frozen=True)
class Settings(TrainConfig):
    """The same settings resume a run that was interrupted."""

    data: str = DEMO
    """ImageNet's folder, other class folders, tfds:NAME, or demo."""
    out: Path | None = None  # type: ignore[assignment]
    """By default runs/NAME, after the data and any pretrained backbone."""


def main(settings: Settings, hosts: Hosts = Hosts()) -> None:
    """Train an SPP-net at several sizes, as spp train does. Without --data, on the demo."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    name = Path(settings.data).resolve().name
    if not is_from_scratch(settings.backbone):
        name += f"-{short_name(settings.backbone)}"
    # Checkpoints cannot be written under a name that is not UTF-8.
    out = settings.out or Path("runs", re.sub(r"[:\ud800-\udfff]", "-", name))
    train(TrainConfig(**values | {"out": out}), hosts)


if __name__ == "__main__":
    sys.exit(run(main, None))
