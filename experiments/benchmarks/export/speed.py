"""sppnet-voc's exports beside YOLO26n, beside our JAX path, and beside JAX's start.

python -m experiments.benchmarks.export.speed --data data/voc2007
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from experiments.benchmarks.export import plain_client
from experiments.benchmarks.export.files import (
    cpu_session,
    exported,
    run_ultralytics,
    runtime_version,
)
from experiments.benchmarks.export.peer_int8 import int8_forms
from experiments.benchmarks.harness import PEER_PYTHON, duration
from experiments.benchmarks.inputs import photograph
from experiments.benchmarks.start_up import beside_unit
from experiments.support.report import (
    Table,
    hardware,
    print_tables,
    require_result_file,
    write_result,
)
from spp_jax.cli.runner import run
from spp_jax.data.images.decoding import ImageSource, open_image, upright_size
from spp_jax.data.images.resizing import resize
from spp_jax.data.sources import open_dataset
from spp_jax.detect.interface import BaseDetector
from spp_jax.export.session import as_input
from spp_jax.loading import load_model
from spp_jax.models.names import SPPNET_VOC
from spp_jax.parallel import core_count
from spp_jax.progress import log

# Its export's default size, and the part of that which a photograph of 4:3 fills.
_PEER_SIZES = ((640, 640), (640, 480))
_PHOTOGRAPHS, _PHOTOGRAPH_SIZE = 12, (375, 500)
# What YOLO's clients report by default.
_CONFIDENCE = 0.25


class Row(NamedTuple):
    work: str
    threads: int
    seconds: float
    other: str
    other_seconds: float


def _in_turns(sides: Mapping[str, Callable[[], object]], turns: int) -> dict[str, float]:
    """Median seconds, after a turn to warm up."""
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(turns + 1):
        for name, work in sides.items():
            started = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - started)
    return {name: median(each[1:]) for name, each in times.items()}


def _forward(content: bytes, threads: int, image: ImageSource) -> Callable[[], object]:
    forward, size = cpu_session(content, threads)
    return partial(forward, as_input(resize(open_image(image), size)))


def _beside_yolo(
    ours: Mapping[str, bytes], peer: Path, folder: Path, images: Sequence[ImageSource], turns: int
) -> Iterator[Row]:
    """Of the peer's two int8 files, the faster counts."""
    run_ultralytics(peer, folder, "build", *(f"{width}x{height}" for width, height in _PEER_SIZES))
    for width, height in _PEER_SIZES:
        path = folder / f"{width}x{height}.onnx"
        inputs = [resize(open_image(each), (height, width)) for each in images[:2]]
        theirs = {"float": {"": path.read_bytes()}, "int8": int8_forms(path, inputs)}
        for kind, threads in ((k, n) for k in theirs for n in sorted({1, core_count()})):
            log.info("%s beside YOLO26n at %dx%d, on %d thread(s)", kind, width, height, threads)
            files = {"ours": ours[kind], **theirs[kind]}
            times = _in_turns(
                {name: _forward(each, threads, images[0]) for name, each in files.items()}, turns
            )
            form = min(theirs[kind], key=times.__getitem__)
            other = f"YOLO26n at {width}x{height}" + (form and f", by {form}")
            yield Row(f"{kind}, the file alone", threads, times["ours"], other, times[form])


def _beside_jax(
    original: BaseDetector, path: Path, images: Sequence[ImageSource], turns: int
) -> list[Row]:
    def each_image(detect: Callable[[ImageSource], object]) -> Callable[[], object]:
        return lambda: [detect(image) for image in images]

    forward, size = cpu_session(path.read_bytes(), core_count())
    sides: dict[str, Callable[[ImageSource], object]] = {
        "a plain client": lambda x: plain_client.detect(forward, size, open_image(x), _CONFIDENCE),
        "spp_jax.load": load_model(path).detect,
        "jax": original.detect,
    }
    times = _in_turns({name: each_image(detect) for name, detect in sides.items()}, turns)
    jax = times.pop("jax") / len(images)
    return [
        Row(
            f"int8, from file to boxes, by {name}",
            core_count(),
            own / len(images),
            "our JAX path",
            jax,
        )
        for name, own in times.items()
    ]


def _cold_start(path: Path, folder: Path) -> Row:
    timing = beside_unit(["detect", path, photograph(None)], "", folder, repeats=5)
    work = f"{path.stem}, spp detect from a cold start"
    return Row(work, core_count(), timing["seconds"], "starting JAX", timing["unit_seconds"])


def main(
    data: str, peer: Path = PEER_PYTHON, out: Path = Path("runs/export_speed.json"), turns: int = 25
) -> None:
    """Time the exports of sppnet-voc. The sides take turns on the same cores.

    Args:
      data: PASCAL VOC, whose training images calibrate int8 and are the photographs.
      peer: A Python that has ultralytics, onnx and onnxslim.
      out: The result file.
      turns: How many times each side is run.
    """
    require_result_file(out)
    original, dataset = load_model(SPPNET_VOC), open_dataset(data, "detection")
    surveyed = (each.image for each in dataset.for_fitting()[: 20 * _PHOTOGRAPHS])
    images = [each for each in surveyed if upright_size(each) == _PHOTOGRAPH_SIZE][:_PHOTOGRAPHS]
    images = images or [photograph(None)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = {kind: exported(original, dataset, kind) for kind in ("float", "int8")}
        for kind, content in ours.items():
            (folder / f"{kind}.onnx").write_bytes(content)
        rows = [
            *_beside_yolo(ours, peer, folder, images, turns),
            *_beside_jax(original, folder / "int8.onnx", images, turns),
            *(_cold_start(folder / f"{kind}.onnx", folder) for kind in ours),
        ]
    settings = {"data": data, "turns": turns, "onnxruntime": runtime_version()}
    write_result(out, settings, [row._asdict() for row in rows])
    cells = [
        [work, str(threads), duration(own), other, duration(theirs), f"{theirs / own:.2f}x"]
        for work, threads, own, other, theirs in rows
    ]
    columns = ["work", "threads", "ours", "beside", "its time", "ratio"]
    print_tables(Table(f"Median times on {hardware()}", columns, cells))


if __name__ == "__main__":
    sys.exit(run(main, None))
