"""The entry point."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence

from spp_jax import __version__
from spp_jax.cli import datasets, fit_classifier, fit_detector, predicting, scoring, training
from spp_jax.cli.runner import WRONG_INPUT, run
from spp_jax.progress import printable

COMMANDS: dict[str, Callable[..., int | None]] = {
    "train": training.train,
    "fit-classifier": fit_classifier.fit_classifier,
    "fit-detector": fit_detector.fit_detector,
    "classify": predicting.classify,
    "detect": predicting.detect,
    "features": predicting.features,
    "evaluate": scoring.evaluate,
    "score": scoring.score,
    "inspect": datasets.inspect,
}


def _usage() -> str:
    rows = [f"  {name:16}{(run.__doc__ or '').splitlines()[0]}" for name, run in COMMANDS.items()]
    return "\n".join(["usage: spp COMMAND ...\n", *rows, "\nspp COMMAND --help says more."])


def main(arguments: Sequence[str] | None = None) -> int:
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or [""]
    if name in COMMANDS:
        return run(COMMANDS[name], rest, prog=f"spp {name}")
    if name in ("-h", "--help", "--version"):
        print(f"spp-jax {__version__}" if name == "--version" else _usage())
        return 0
    complaint = f"error: there is no command {printable(name)!r}\n" if name else ""
    print(complaint + _usage(), file=sys.stderr)
    return WRONG_INPUT
