"""Opening the models that a command names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import tyro

from spp_jax.detect.config import Method
from spp_jax.errors import InputError

if TYPE_CHECKING:
    from spp_jax.data.dataset import Dataset, Task
    from spp_jax.data.formats.names import Format
    from spp_jax.detect.learned.detector import LearnedDetector
    from spp_jax.detect.paper.detector import PaperDetector
    from spp_jax.detect.paper.proposer import Proposer

ModelArgument = Annotated[str, tyro.conf.arg(metavar="MODEL")]
ImageArguments = Annotated[tuple[Path, ...], tyro.conf.arg(metavar="IMAGE...")]


def _is_detector(model: object) -> bool:
    # Not `isinstance`, for which `spp classify` would import the detectors.
    return hasattr(model, "detect")


def open_models(
    names: Sequence[str], detectors: bool | None = None, *, only_to_predict: bool = False
) -> list[Any]:
    """All detectors or none of them, as `detectors` or else the first model decides."""
    from spp_jax.loading import load_for_predicting, load_model

    models = list(map(load_for_predicting if only_to_predict else load_model, names))
    wanted = _is_detector(models[0]) if detectors is None else detectors
    for name, model in zip(names, models, strict=True):
        if _is_detector(model) != wanted:
            advice = (
                "is not a detector; try sppnet-voc, or see spp fit-detector"
                if wanted
                else "is a detector; see spp detect"
            )
            raise InputError(f"{name} {advice}")
    return models


def dataset_for(
    model: Any, data: str, *, format: Format | None, images: Path | None, encoding: str | None
) -> Dataset:
    """Read as the kind of dataset that the model is scored on."""
    from spp_jax.classify.predictions import is_multi_label
    from spp_jax.data.assembly.label_sets import Labelling
    from spp_jax.data.sources import open_dataset, open_labelled

    if is_multi_label(model):
        known = Labelling("several", known=model.classes)
        return open_labelled(
            data, "multi-label", known, format=format, images=images, encoding=encoding
        )
    task: Task | None = "detection" if _is_detector(model) else "classification"
    # A network with no classes needs only the images.
    task = task if model.classes else None
    return open_dataset(data, task, format=format, images=images, encoding=encoding)


def proposer_for(
    detector: PaperDetector | LearnedDetector, method: Method | None, files: Sequence[Path]
) -> Proposer | None:
    """None leaves the detector to its own."""
    if not (method or files):
        return None
    if not hasattr(detector, "config"):
        raise InputError("an exported detector finds its own windows, and takes no proposals")
    from spp_jax.detect.paper.proposer import Proposer

    config = detector.config.proposals
    return Proposer(replace(config, method=method or config.method), files)
