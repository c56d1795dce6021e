"""The files that the export benchmarks compare, and running them and the peer."""

from __future__ import annotations

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np

from spp_jax.data.dataset import Dataset
from spp_jax.errors import InputError
from spp_jax.export.programs import Model, program_of
from spp_jax.export.session import runtime
from spp_jax.export.writing import serialised, training_images

Forward = Callable[[np.ndarray], np.ndarray]


def exported(model: Model, dataset: Dataset, form: str) -> bytes:
    """What `spp export` writes at the default size, without its run beside the original."""
    program = program_of(model)
    return serialised(program, training_images(dataset, program.facts) if form == "int8" else None)


def runtime_version() -> str:
    return str(runtime().__version__)


def cpu_session(content: bytes, threads: int) -> tuple[Forward, tuple[int, int]]:
    """A model's first output as a function of its input, and the input's height and width."""
    options = runtime().SessionOptions()
    options.intra_op_num_threads = threads
    # Otherwise one side's idle threads spin through the other's turn.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = runtime().InferenceSession(content, options, ["CPUExecutionProvider"])
    (described,) = session.get_inputs()
    return lambda x: session.run(None, {described.name: x})[0], tuple(described.shape[2:])


def run_ultralytics(peer: Path, folder: Path, *arguments: object) -> None:
    """`ultralytics_side.py`, in `folder` and cut off from the network: the package calls home."""
    if not (os.access(peer, os.X_OK) and shutil.which("unshare")):
        raise InputError(
            f"this needs Linux's unshare, and a Python with ultralytics; got --peer {peer}"
        )
    script = Path(__file__).with_name("ultralytics_side.py")
    offline = {"YOLO_OFFLINE": "true", "YOLO_CONFIG_DIR": str(folder), "ORT_DISABLE_TELEMETRY": "1"}
    command = [
        "unshare",
        "-rn" if os.geteuid() else "-n",
        peer.absolute(),
        "-P",
        script,
        *arguments,
    ]
    done = subprocess.run(
        [*map(str, command)], cwd=folder, env=os.environ | offline, stdout=subprocess.DEVNULL
    )
    if done.returncode:
        raise OSError(f"{script.name} failed under {peer}; its message is above")
