"""`spp fit-classifier` from an empty cache, and the accuracy of what it fits."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.commands import cache_in
from experiments.benchmarks.start_up import CommandRow, Timing, beside_unit
from spp_jax.data.files import is_clutter
from spp_jax.data.images.finding import expand_images
from spp_jax.errors import InputError
from spp_jax.models.names import LITE0

FITTED_PER_CLASS, _TESTED_PER_CLASS = 30, 10


def _link(files: Sequence[Path], folder: Path) -> int:
    folder.mkdir(parents=True)
    for index, file in enumerate(files):
        (folder / f"{index}{file.suffix}").symlink_to(file.resolve())
    return len(files)


def class_folders(images: Path) -> list[Path]:
    folders = sorted(x for x in images.glob("*") if x.is_dir() and not is_clutter(x.name))
    if len(folders) < 2:
        raise InputError(f"--images {images} must hold a folder for each of several classes")
    return folders


def link_split(images: Path, fitted: Path, tested: Path) -> int:
    """Share out random images of each class, leaving one at least to test. Counts the fitted."""
    random, total = np.random.default_rng(0), 0
    for folder in class_folders(images):
        files = expand_images([folder])
        files = [files[index] for index in random.permutation(len(files))]
        count = min(FITTED_PER_CLASS, len(files) - 1)
        total += _link(files[:count], fitted / folder.name)
        _link(files[count : count + _TESTED_PER_CLASS], tested / folder.name)
    return total


def _fit(images: Path, flags: Sequence[str], title: str, folder: Path) -> Timing:
    fitted, tested, model = folder / "fitted", folder / "tested", folder / "model"
    count = link_split(images, fitted, tested)
    fitting = ["fit-classifier", "--data", fitted, "--out", model, *flags]
    timing = beside_unit(fitting, title, folder, repeats=1, warm=False)
    testing = subprocess.run(
        [sys.executable, "-m", "spp_jax", "evaluate", model, "--data", tested, "--json"],
        stdout=subprocess.PIPE,
        env=os.environ | cache_in(folder / "cache0"),  # The fit's, for its programs.
    )
    if testing.returncode:
        raise OSError("spp evaluate failed; its message is above")
    rates = json.loads(testing.stdout)
    accuracy = 1 - rates["top1_error"]
    note = f"{count:,} images; {accuracy:.1%} right on {rates['images']:,} others"
    return {**timing, "note": note, "accuracy": accuracy}


def rows(images: Path) -> list[CommandRow]:
    """With the default backbone, and with the quick one."""
    work = f"{FITTED_PER_CLASS} images per class, empty cache"
    return [
        CommandRow(
            f"{' '.join(['spp fit-classifier', *flags])}, {work}", partial(_fit, images, flags)
        )
        for flags in ([], ["--backbone", LITE0])
    ]
