"""`spp classify`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from json import dumps
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from spp_jax.classify.predictions import each_prediction, is_multi_label
from spp_jax.classify.views import Views
from spp_jax.cli.inputs import Failures, require_images
from spp_jax.cli.models import ImageArguments, ModelArgument, open_models
from spp_jax.cli.runner import say, say_and_go_on
from spp_jax.cli.spreadsheets import (
    CLASS_COLUMNS,
    LABEL_COLUMNS,
    Row,
    require_csv_path,
    writing_csv,
)
from spp_jax.data.images.finding import expand_images
from spp_jax.data.predictions import Prediction
from spp_jax.errors import require_positive
from spp_jax.progress import one_line


class _Guess(TypedDict):
    index: int
    label: str
    score: float
    # From a multi-label classifier.
    threshold: NotRequired[float]
    present: NotRequired[bool]


def _best(prediction: Prediction, count: int) -> list[_Guess]:
    """The likeliest, and any others that reach their thresholds."""
    scores, given, guesses = prediction.probabilities, set(prediction.class_ids), []
    for rank, index in enumerate(np.argsort(-scores, kind="stable").tolist()):
        if rank < count or index in given:
            guess = _Guess(index=index, label=prediction.classes[index], score=float(scores[index]))
            if prediction.thresholds is not None:
                guess["threshold"] = float(prediction.thresholds[index])
                guess["present"] = index in given
            guesses.append(guess)
    return guesses


def _text(file: Path, best: Sequence[_Guess], prediction: Prediction) -> str:
    remark = ""
    if prediction.thresholds is not None:
        remark = ": " + (", ".join(map(one_line, prediction.class_names)) or "none of the classes")
    elif prediction.unfamiliar:
        remark = ": unlike the training images, so it may be none of these"
    marks = {None: "", True: "yes  ", False: "no   "}
    lines = (f"  {e['score']:6.1%}  {marks[e.get('present')]}{one_line(e['label'])}" for e in best)
    return "\n".join([one_line(file) + remark, *lines])


def _json(file: Path, best: Sequence[_Guess], prediction: Prediction) -> str:
    given = {} if prediction.thresholds is None else {"labels": prediction.class_names}
    doubt = {"unfamiliar": True} if prediction.unfamiliar else {}
    return dumps({"file": str(file), **given, "predictions": best, **doubt})


def _rows(file: Path, best: Sequence[_Guess], prediction: Prediction) -> Iterator[Row]:
    words = {True: "yes", False: "no"}
    for rank, each in enumerate(best, start=1):
        yield {
            "file": str(file),
            "rank": rank,
            "label": each["label"],
            "score": round(each["score"], 6),
            "index": each["index"],
            "unfamiliar": words[bool(prediction.unfamiliar)],
            "threshold": round(each.get("threshold", 0), 6),
            "present": words[each.get("present", False)],
        }


def classify(
    model: ModelArgument,
    images: ImageArguments,
    /,
    views: Views | None = None,
    also: tuple[str, ...] = (),
    top: int = 5,
    json: bool = False,
    csv: Path | None = None,
) -> None:
    """Say what images show.

    Args:
      model: efficientnet-lite0, resnet50, hf:OWNER/NAME, an .onnx file from spp export, or a model
        from spp train or spp fit-classifier.
      images: Files or folders.
      views: For a network: the centre crop (default), 10 crops, the full image, 10 views on
        feature maps, or 96 + 2 views at six scales.
      also: More models, whose scores are averaged with the first's.
      top: How many classes to give for each image. A multi-label classifier also gives every
        class that reaches its threshold.
      json: Print a JSON line for each image.
      csv: Also write a file for spreadsheets, with a row for each of those classes.
    """
    require_positive(**{"--top": top})
    require_csv_path(csv)
    failures = Failures(files := expand_images(require_images(images)))
    models = open_models([model, *also], detectors=False, only_to_predict=True)
    results = zip(files, each_prediction(models, files, views), strict=True)
    show = say_and_go_on if csv else say
    with writing_csv(csv, LABEL_COLUMNS if is_multi_label(models[0]) else CLASS_COLUMNS) as add_row:
        for file, prediction in failures.without(results):
            best = _best(prediction, top)
            show((_json if json else _text)(file, best, prediction))
            for row in _rows(file, best, prediction):
                add_row(row)
    failures.require_none()
