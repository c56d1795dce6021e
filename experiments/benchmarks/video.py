"""`spp detect` on a video, against the same frames as JPEG photographs.

python -m experiments.benchmarks.video MODEL CLIP.mp4
"""

from __future__ import annotations

import os
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median
from typing import Annotated

import tyro

from experiments.support.report import Table, hardware, print_tables
from spp_jax.cli.detecting import detect
from spp_jax.cli.models import ModelArgument
from spp_jax.cli.process import collect_seldom, keep_freed_memory
from spp_jax.cli.runner import run
from spp_jax.data.images.video import read_frames
from spp_jax.errors import require_positive

_QUALITY = 90


def _seconds(model: str, source: Path, draw: Path | None, every: int) -> tuple[float, float]:
    """On the clock and of the processors, for the whole command but its imports."""
    started = time.perf_counter(), time.process_time()
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere, redirect_stdout(nowhere):
        detect(model, (source,), draw=draw, json=True, every=every)
    return time.perf_counter() - started[0], time.process_time() - started[1]


def _save_frames(clip: Path, folder: Path, every: int) -> list[Path]:
    folder.mkdir()
    for frame in read_frames(clip, every):
        frame.image.save(folder / f"{frame.index:08}.jpg", quality=_QUALITY)
    return sorted(folder.iterdir())


def main(
    model: ModelArgument,
    clip: Annotated[Path, tyro.conf.arg(metavar="CLIP")],
    /,
    every: int = 1,
    repeats: int = 3,
) -> None:
    """Frames a second, as the median of runs that take turns, once the programs are compiled.

    Args:
      model: A detector.
      clip: A video.
      every: Take one frame in this many.
      repeats: How often each is timed.
    """
    require_positive(**{"--every": every, "--repeats": repeats})
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        frames = _save_frames(clip, photographs := Path(scratch, "frames"), every)
        _seconds(model, frames[0], Path(scratch, "first"), every)
        for work, draw in (("--json", None), ("--json --draw", Path(scratch, "drawn"))):
            runs = [
                [_seconds(model, source, draw, every) for source in (clip, photographs)]
                for _ in range(repeats)
            ]
            for clock, name in enumerate(("elapsed", "CPU")):
                video, still = (len(frames) / median(r[n][clock] for r in runs) for n in (0, 1))
                rows.append([work, name, f"{video:.1f}", f"{still:.1f}", f"{video / still:.2f}"])
    title = f"Frames a second, for {len(frames)} frames of {clip.name} on {hardware()}"
    print_tables(Table(title, ["flags", "time", "video", "photographs", "ratio"], rows))


if __name__ == "__main__":
    collect_seldom()  # As spp detect does.
    keep_freed_memory()
    sys.exit(run(main, None))
