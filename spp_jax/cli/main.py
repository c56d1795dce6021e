"""The entry point. It imports only the command that is asked for."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import NamedTuple

from spp_jax import __version__


class Command(NamedTuple):
    module: str
    # The first line of its function's docstring.
    summary: str


COMMANDS = {
    "train": Command("training", "Train an SPP-net at several sizes, from scratch or not."),
    "fit-classifier": Command(
        "fit_classifier", "Fit linear SVMs to pooled features of your images."
    ),
    "fit-detector": Command(
        "fit_detector", "Train a detector on images with boxes. Run it again to resume."
    ),
    "classify": Command("classifying", "Say what images show."),
    "detect": Command(
        "detecting",
        "Find objects in images and videos. Boxes are x0 y0 x1 y1, in upright pixels.",
    ),
    "features": Command("features", "Write a vector of one length for each image."),
    "evaluate": Command(
        "scoring",
        "Score a network, a classifier or a detector. An unreadable image counts against it.",
    ),
    "score": Command("scoring", "Score anyone's detections as the VOC devkit or COCO's tools do."),
    "export": Command("exporting", "Write a model as one ONNX file, which runs without JAX."),
    "inspect": Command("datasets", "Say what was read from a dataset, and what is wrong with it."),
    "cache": Command("cache", "Show what is in the cache, or clear it."),
}


# These are often over in seconds, and those make and drop large arrays for every image.
_BRIEF, _WITH_WINDOWS = ("classify", "detect"), ("detect", "evaluate", "fit-detector")
_UNCACHED = ("classify", "detect", "export", "features")


def command_named(name: str) -> Callable[..., int | None]:
    return getattr(import_module(f"spp_jax.cli.{COMMANDS[name].module}"), name.replace("-", "_"))


def _usage() -> str:
    rows = [f"  {name:16}{command.summary}" for name, command in COMMANDS.items()]
    return "\n".join(["usage: spp COMMAND ...\n", *rows, "\nspp COMMAND --help says more."])


def _tune_process(name: str) -> None:
    from spp_jax.cli.process import collect_seldom, keep_freed_memory

    if name in _BRIEF:
        collect_seldom()
    if name in _WITH_WINDOWS:
        keep_freed_memory()


def main(arguments: Sequence[str] | None = None) -> int:
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or [""]
    if name in ("-h", "--help", "--version"):
        print(f"spp-jax {__version__}" if name == "--version" else _usage())
        return 0
    if arguments is None:  # Otherwise the process is the caller's.
        _tune_process(name)
    from spp_jax.cli.runner import WRONG_INPUT, run
    from spp_jax.progress import printable

    if name in COMMANDS:
        return run(command_named(name), rest, resumes=name not in _UNCACHED, prog=f"spp {name}")
    complaint = f"error: there is no command {printable(name)!r}\n" if name else ""
    print(complaint + _usage(), file=sys.stderr)
    return WRONG_INPUT
