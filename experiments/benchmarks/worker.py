"""One side of one benchmark row, in a process of its own. It needs only NumPy.

Usage: worker.py ROWS_FILE FUNCTION INPUTS OUTPUT. The function takes the inputs and returns
`(work, finish)`; only `work()` is timed, and `finish` turns its result into a comparable array.
Each line on stdin starts a turn, which is answered with the seconds and the peak memory in MB.
"""

from __future__ import annotations

import re
import resource
import runpy
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

# A short call is repeated this long: the first after a pause finds the cores asleep.
TURN_SECONDS = 0.2


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss would count the parent's memory too.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def serve(rows_file: str, function: str, inputs: str, output: str) -> None:
    work, finish = runpy.run_path(rows_file)[function](dict(np.load(inputs)))
    for request in sys.stdin:
        times: list[float] = []
        while sum(times) < TURN_SECONDS:
            started = time.perf_counter()
            result = work()
            times.append(time.perf_counter() - started)
            if request.strip() == "save":
                np.save(output, finish(result))
                break
            del result
        result = None
        print(median(times), peak_megabytes(), flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
