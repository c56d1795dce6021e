"""Time and peak memory of training and of feature caching, at N and at ten times N images.

python -m experiments.benchmarks.scale /path/to/101_ObjectCategories
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks.commands import FolderArgument, time_command
from experiments.support.report import Table, hardware, print_tables
from spp_jax.cache.arrays import cache_root
from spp_jax.cli.runner import run
from spp_jax.data.images.finding import expand_images
from spp_jax.errors import InputError

_CLASSES = 10


def _measure(files: list[Path], folder: Path) -> list[tuple[float, float]]:
    for index, file in enumerate(files):
        link = folder / "data" / str(index % _CLASSES) / f"{index}{file.suffix}"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file.resolve())
    caches = {
        "SPP_JAX_CACHE": str(folder),
        "JAX_COMPILATION_CACHE_DIR": str(cache_root() / "programs"),
    }
    caches["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    data, model = ("--data", folder / "data"), folder / "run"
    training = ("train", *data, "--out", model, "--width", 0.167, "--epochs", 1, "--sizes", 112)
    caching = (
        "fit-classifier",
        *data,
        "--out",
        folder / "unused",
        "--scales",
        224,
        "--shard",
        0,
        1,
    )
    return [
        time_command(*training, **caches),
        time_command(*caching, "--backbone", model, **caches),
    ]


def main(images: FolderArgument, /, count: int = 600) -> None:
    """Measure how training and caching grow. A first run, not shown, fills the compilation cache.

    Args:
      images: A folder with at least ten times --count different images.
      count: The smaller number of images.
    """
    files = expand_images([images])
    if len(files) < 10 * count:
        raise InputError(f"{images} has {len(files)} images, fewer than ten times --count {count}")
    files = [files[index] for index in np.random.default_rng(0).permutation(len(files))]
    results = []
    for size in (count, count, 10 * count):
        with tempfile.TemporaryDirectory() as folder:
            results.append(_measure(files[:size], Path(folder)))
    rows = [
        [
            name,
            *(f"{s:.0f} s, {mb:.0f} MB" for s, mb in (few, many)),
            f"{many[1] / few[1] - 1:+.0%}",
        ]
        for name, few, many in zip(
            ("an epoch of training", "feature caching"), *results[1:], strict=True
        )
    ]
    columns = ["work", f"{count} images", f"{10 * count} images", "memory"]
    print_tables(Table(f"Growth on {hardware()}", columns, rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
