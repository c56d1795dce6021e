"""`spp classify`."""

from __future__ import annotations

from collections.abc import Sequence
from json import dumps
from pathlib import Path
from typing import TypedDict

import numpy as np

from spp_jax.classify.predictions import each_prediction
from spp_jax.classify.views import Views
from spp_jax.cli.inputs import Failures, require_images
from spp_jax.cli.models import ImageArguments, ModelArgument, open_models
from spp_jax.cli.runner import say, say_and_go_on
from spp_jax.cli.spreadsheets import CLASS_COLUMNS, Row, require_csv_path, writing_csv
from spp_jax.data.images.finding import expand_images
from spp_jax.data.predictions import Prediction
from spp_jax.errors import require_positive
from spp_jax.progress import one_line


class _Guess(TypedDict):
    index: int
    label: str
    score: float


def _best(prediction: Prediction, count: int) -> list[_Guess]:
    scores = prediction.probabilities
    return [
        _Guess(index=index, label=prediction.classes[index], score=float(scores[index]))
        for index in np.argsort(-scores, kind="stable")[:count].tolist()
    ]


def _text(file: Path, best: Sequence[_Guess], unfamiliar: bool) -> str:
    doubt = ": unlike the training images, so it may be none of these" if unfamiliar else ""
    lines = (f"  {each['score']:6.1%}  {one_line(each['label'])}" for each in best)
    return "\n".join([one_line(file) + doubt, *lines])


def _json(file: Path, best: Sequence[_Guess], unfamiliar: bool) -> str:
    doubt = {"unfamiliar": True} if unfamiliar else {}
    return dumps({"file": str(file), "predictions": best, **doubt})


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
      top: How many classes to give for each image.
      json: Print a JSON line for each image.
      csv: Also write a file for spreadsheets, with a row for each of those classes.
    """
    require_positive(**{"--top": top})
    require_csv_path(csv)
    failures = Failures(files := expand_images(require_images(images)))
    models = open_models([model, *also], detectors=False, only_to_predict=True)
    results = zip(files, each_prediction(models, files, views), strict=True)
    show = say_and_go_on if csv else say
    with writing_csv(csv, CLASS_COLUMNS) as add_row:
        for file, prediction in failures.without(results):
            best = _best(prediction, top)
            show((_json if json else _text)(file, best, prediction.unfamiliar))
            about: Row = {"file": str(file), "unfamiliar": "yes" if prediction.unfamiliar else "no"}
            for rank, each in enumerate(best, start=1):
                guess: Row = {"label": each["label"], "score": round(each["score"], 6)}
                add_row({**about, "rank": rank, **guess, "index": each["index"]})
    failures.require_none()
