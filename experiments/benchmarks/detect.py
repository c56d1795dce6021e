"""The whole of `spp detect` for each image: start-up, decoding, proposals, network and NMS.

python -m experiments.benchmarks.detect MODEL /path/to/JPEGImages
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean

from experiments.benchmarks.commands import FolderArgument, time_command
from experiments.support.report import Table, hardware, print_tables
from spp_jax.cli.models import ModelArgument, open_models
from spp_jax.cli.runner import run
from spp_jax.data.images.finding import expand_images
from spp_jax.detect import Detector
from spp_jax.detect.running import detect_each, sharing_cores

_TIMED_IN_A_PROCESS = 40


def _seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def _in_a_process(detectors: Sequence[Detector], files: Sequence[Path]) -> list[list[float]]:
    """Seconds per image, alone and then as a stream. The detectors take turns."""

    def stream(detector: Detector) -> None:
        with sharing_cores(len(files)):
            list(detect_each([detector], files))

    for detector in detectors:  # Compile everything first.
        stream(detector)
    alone = [[_seconds(each.detect, file) for each in detectors] for file in files]
    streamed = [_seconds(stream, each) / len(files) for each in detectors]
    return [[*map(mean, zip(*alone, strict=True))], streamed]


def _commands(model: str, images: Path, files: Sequence[Path]) -> list[float]:
    time_command("detect", model, images)
    (whole, _), (one, _) = (time_command("detect", model, each) for each in (images, files[0]))
    return [whole / len(files), one]


def main(
    model: ModelArgument,
    images: FolderArgument,
    /,
    against: tuple[str, ...] = (),
    no_commands: bool = False,
) -> None:
    """Time detection, once its programs are in the compilation cache.

    Args:
      model: A model from spp fit-detector.
      images: A folder of photographs.
      against: More models, timed side by side with the first.
      no_commands: Time only a running process.
    """
    files, names = expand_images([images]), [model, *against]
    work = ["one image at a time in a running process", "a stream of images in a running process"]
    seconds = _in_a_process(open_models(names, detectors=True), files[:_TIMED_IN_A_PROCESS])
    if not no_commands:
        work += [
            f"spp detect on {len(files)} images, start-up included",
            "spp detect on one image, start-up included",
        ]
        seconds += map(list, zip(*(_commands(name, images, files) for name in names), strict=True))
    rows = [[name, *(f"{x:.3f}" for x in row)] for name, row in zip(work, seconds, strict=True)]
    print_tables(Table(f"Seconds per image on {hardware()}", ["work", *names], rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
