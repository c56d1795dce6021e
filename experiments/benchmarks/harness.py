"""Running our code and a peer side by side: alternating, after warm-up, outputs compared."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from experiments.report import Table, hardware
from spp_jax.errors import InputError
from spp_jax.progress import log

HERE = Path(__file__).parent
PEER_PYTHON = Path(".venv-peers/bin/python")
# Lets the other side's thread pools stop spinning.
_SETTLING_SECONDS = 0.15


@dataclass(frozen=True)
class Row:
    title: str
    inputs: Callable[[], dict[str, Any]]
    # Functions in our_rows.py and, unless `peer_is_ours`, in torch_rows.py.
    ours: str
    peer: str
    repeats: int = 15
    # The greatest difference, relative to the greatest value. None if they are meant to differ.
    tolerance: float | None = 0.0
    peer_is_ours: bool = False


@contextmanager
def _worker(python: Any, rows: str, function: str, folder: Path, side: str) -> Iterator[Any]:
    command = [
        python,
        "-P",
        HERE / "worker.py",
        HERE / rows,
        function,
        folder / "in.npz",
        folder / side,
    ]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:

        def run_once(request: str = "time") -> list[float]:
            assert child.stdin and child.stdout
            time.sleep(_SETTLING_SECONDS)
            print(request, file=child.stdin, flush=True)
            if not (answer := child.stdout.readline()):
                raise OSError(f"{function} in {rows} failed under {python}; its message is above")
            return [float(value) for value in answer.split()]

        yield run_once


def relative_difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def measure(row: Row, peer_python: Path) -> dict[str, Any]:
    if not row.peer_is_ours and not os.access(peer_python, os.X_OK):
        raise InputError(f"--peer {peer_python} is not a Python with PyTorch; make peers makes one")
    log.info("%s", row.title)
    python, rows = (
        (sys.executable, "our_rows.py") if row.peer_is_ours else (peer_python, "torch_rows.py")
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "in.npz", **row.inputs())
        with (
            _worker(sys.executable, "our_rows.py", row.ours, folder, "ours") as run_ours,
            _worker(python, rows, row.peer, folder, "peer") as run_peer,
        ):
            (first, _), _ = run_ours("save"), run_peer("save")
            difference = None
            if row.tolerance is not None:
                difference = relative_difference(
                    *(np.load(folder / f"{s}.npy") for s in ("ours", "peer"))
                )
                if not difference <= row.tolerance:
                    raise OSError(f"{row.title}: the outputs differ by {difference:g}")
            ours, theirs = zip(*[(run_ours(), run_peer()) for _ in range(row.repeats)], strict=True)
    seconds = [median(each[0] for each in side) for side in (ours, theirs)]
    return {
        "work": row.title,
        "seconds": seconds,
        "compile_seconds": max(0.0, first - seconds[0]),
        "peak_megabytes": [ours[-1][1], theirs[-1][1]],
        "difference": difference,
        "repeats": row.repeats,
    }


def table(results: Sequence[dict[str, Any]]) -> Table:
    def duration(seconds: float) -> str:
        return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"

    rows = [
        [
            each["work"],
            *map(duration, each["seconds"]),
            f"{each['seconds'][1] / each['seconds'][0]:.2f}x",
            f"{each['compile_seconds']:.1f} s",
            "{:.0f} / {:.0f}".format(*each["peak_megabytes"]),
            "-" if each["difference"] is None else f"{each['difference']:.1g}",
        ]
        for each in results
    ]
    columns = ["work", "ours", "peer", "ratio", "compile", "peak MB, ours / peer", "difference"]
    return Table(f"Median times on {hardware()}", columns, rows)
