"""The whole of `spp detect` for each image: start-up, decoding, proposals, network and NMS.

python -m experiments.benchmarks.detect MODEL /path/to/JPEGImages
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from statistics import median

from experiments.benchmarks.commands import FolderArgument, time_command
from experiments.report import Table, hardware, print_tables
from spp_jax.cli.models import ModelArgument, open_models
from spp_jax.cli.runner import run
from spp_jax.data.files import expand_images

_TIMED_ALONE = 15


def main(model: ModelArgument, images: FolderArgument, /) -> None:
    """Time spp detect, once its programs are in the compilation cache.

    Args:
      model: A model from spp fit-detector.
      images: A folder of photographs.
    """
    files, (detector,) = expand_images([images]), open_models([model], detectors=True)
    time_command("detect", model, images)
    (whole, _), (one, _) = (time_command("detect", model, each) for each in (images, files[0]))

    def alone(file: Path) -> float:
        detector.detect(file)
        started = time.perf_counter()
        detector.detect(file)
        return time.perf_counter() - started

    rows = [
        [
            f"spp detect on {len(files)} images, start-up included, per image",
            f"{whole / len(files):.2f}",
        ],
        [
            "one image at a time in a running process",
            f"{median(map(alone, files[:_TIMED_ALONE])):.2f}",
        ],
        ["spp detect on one image, start-up included", f"{one:.2f}"],
    ]
    print_tables(Table(f"Detection on {hardware()}", ["work", "seconds"], rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
