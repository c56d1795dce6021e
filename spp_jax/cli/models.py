"""Opening the models that a command names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import tyro

from spp_jax.detect.config import Method
from spp_jax.detect.detector import Detector
from spp_jax.detect.proposals.proposer import Proposer
from spp_jax.errors import InputError
from spp_jax.loading import load_model

ModelArgument = Annotated[str, tyro.conf.arg(metavar="MODEL")]
ImageArguments = Annotated[tuple[Path, ...], tyro.conf.arg(metavar="IMAGE...")]


def open_models(names: Sequence[str], detectors: bool | None = None) -> list[Any]:
    """All detectors or none of them, as `detectors` or else the first model decides."""
    models = [load_model(name) for name in names]
    wanted = isinstance(models[0], Detector) if detectors is None else detectors
    for name, model in zip(names, models, strict=True):
        if isinstance(model, Detector) != wanted:
            advice = (
                "is not a detector; see spp fit-detector"
                if wanted
                else "is a detector; see spp detect"
            )
            raise InputError(f"{name} {advice}")
    return models


def proposer_for(
    detector: Detector, method: Method | None, files: Sequence[Path]
) -> Proposer | None:
    """None leaves the detector to its own."""
    if not (method or files):
        return None
    config = detector.config.proposals
    return Proposer(replace(config, method=method or config.method), files)
