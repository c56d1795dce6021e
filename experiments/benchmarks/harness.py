"""Running our code and a peer side by side: alternating, after warm-up, outputs compared."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from experiments.support.report import Table, hardware
from spp_jax.errors import InputError
from spp_jax.progress import log

HERE = Path(__file__).parent
PEER_PYTHON = Path(".venv-peers/bin/python")
# Lets the other side's thread pools stop spinning.
_SETTLING_SECONDS = 0.15
_ENVIRONMENT = {"JAX_ENABLE_COMPILATION_CACHE": "false"}


@dataclass(frozen=True)
class Row:
    title: str
    inputs: Callable[[], Mapping[str, ArrayLike]]
    # Functions in our_rows.py and, unless `peer_is_ours`, in torch_rows.py.
    ours: str
    peer: str
    repeats: int = 5
    # The greatest difference, relative to the greatest value. None if they are meant to differ.
    tolerance: float | None = 0.0
    peer_is_ours: bool = False
    # What each side's time is multiplied by: to give the time for one image, or for all windows.
    scales: tuple[float, float] = (1, 1)


class Comparison(TypedDict):
    """Each pair is ours, then the peer's."""

    work: str
    seconds: list[float]
    compile_seconds: float
    peak_megabytes: list[float]
    difference: float | None
    repeats: int
    # The fastest of the peer's forms, if it has several.
    peer_form: str | None


class _Turn(NamedTuple):
    seconds: float
    megabytes: float
    form: str | None


@contextmanager
def _worker(
    python: str | Path, rows: str, function: str, folder: Path, side: str
) -> Iterator[Callable[[], _Turn]]:
    script = HERE / "worker.py", HERE / rows, function, folder / "in.npz", folder / side
    with subprocess.Popen(
        [python, "-P", *script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | _ENVIRONMENT,
    ) as child:

        def take_turn() -> _Turn:
            assert child.stdin and child.stdout
            time.sleep(_SETTLING_SECONDS)
            with suppress(BrokenPipeError):  # Then there is no answer either.
                os.write(child.stdin.fileno(), b"\n")
            if not (answer := child.stdout.readline()):
                raise OSError(f"{function} in {rows} failed under {python}; its message is above")
            return _Turn(*json.loads(answer))

        yield take_turn


def relative_difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def measure(row: Row, peer_python: Path) -> Comparison:
    if not row.peer_is_ours and not os.access(peer_python, os.X_OK):
        raise InputError(f"--peer {peer_python} is not a Python with PyTorch; make peers makes one")
    log.info("%s", row.title)
    python, rows = (
        (sys.executable, "our_rows.py") if row.peer_is_ours else (peer_python, "torch_rows.py")
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "in.npz", allow_pickle=False, **row.inputs())
        with (
            _worker(sys.executable, "our_rows.py", row.ours, folder, "ours") as run_ours,
            _worker(python, rows, row.peer, folder, "peer") as run_peer,
        ):
            first, _ = run_ours(), run_peer()
            difference = None
            if row.tolerance is not None:
                difference = relative_difference(
                    *(np.load(folder / f"{s}.npy") for s in ("ours", "peer"))
                )
                if not difference <= row.tolerance:
                    raise OSError(f"{row.title}: the outputs differ by {difference:g}")
            ours, theirs = zip(*[(run_ours(), run_peer()) for _ in range(row.repeats)], strict=True)
    seconds = [median(each.seconds for each in side) for side in (ours, theirs)]
    return {
        "work": row.title,
        "seconds": [each * scale for each, scale in zip(seconds, row.scales, strict=True)],
        "compile_seconds": max(0.0, first.seconds - seconds[0]),
        "peak_megabytes": [ours[-1].megabytes, theirs[-1].megabytes],
        "difference": difference,
        "repeats": row.repeats,
        "peer_form": theirs[-1].form,
    }


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def table(results: Sequence[Comparison]) -> Table:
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
