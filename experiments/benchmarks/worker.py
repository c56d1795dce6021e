"""One side of one benchmark row, in a process of its own. It needs only NumPy.

Usage: worker.py ROWS_FILE FUNCTION INPUTS OUTPUT. The function takes the inputs and returns a
`Side`. Each line on stdin starts a turn, which is answered with a line of JSON. The first turn
warms up, chooses the fastest form of the work and saves its result.
"""

from __future__ import annotations

import json
import re
import resource
import runpy
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from statistics import median
from typing import Any, TypeAlias

import numpy as np

Work: TypeAlias = Callable[[], Any]
# What is timed, or several named forms of it; and what makes a comparable array of its result.
Side: TypeAlias = tuple[Work | Mapping[str, Work], Callable[[Any], np.ndarray]]

# A short call is repeated this long: the first after a pause finds the cores asleep.
TURN_SECONDS = 0.2
# Warming up is lost in a call this long.
_LONG_SECONDS = 1.0
_DETECTIONS_COMPARED = 10


def best_detections(found: Iterable[np.ndarray]) -> np.ndarray:
    """From each image's rows of score, label and box. A box counts in hundreds of pixels."""
    return np.concatenate([rows[:_DETECTIONS_COMPARED] for rows in found]) / [1, 1, *4 * [100]]


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss would count the parent's memory too.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _seconds(work: Work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _turn(work: Work) -> float:
    times: list[float] = []
    while sum(times) < TURN_SECONDS:
        times.append(_seconds(work))
    return median(times)


def fastest(forms: Mapping[str, Work]) -> str:
    def seconds(name: str) -> float:
        first = _seconds(forms[name])
        return first if first > _LONG_SECONDS else min(first, _turn(forms[name]))

    return min(forms, key=seconds)


def serve(rows_file: str, function: str, inputs: str, output: str) -> None:
    def answer(seconds: float) -> None:
        print(json.dumps([seconds, peak_megabytes(), form]), flush=True)

    work, finish = runpy.run_path(rows_file)[function](dict(np.load(inputs)))
    form = None
    sys.stdin.readline()
    if not callable(work):
        work = work[form := fastest(work)]
    started = time.perf_counter()
    result = work()
    first = time.perf_counter() - started
    np.save(output, finish(result))
    del result
    answer(first)
    for _ in sys.stdin:
        answer(_turn(work))


if __name__ == "__main__":
    # Last, so that the peers' Python takes only `experiments` from wherever that is installed.
    sys.path.append(str(Path(__file__).resolve().parents[2]))
    serve(*sys.argv[1:])
