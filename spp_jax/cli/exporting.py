"""`spp export`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from spp_jax.cli.models import ModelArgument, dataset_for
from spp_jax.cli.runner import say
from spp_jax.data.formats.names import Format
from spp_jax.errors import InputError
from spp_jax.progress import log, one_line

if TYPE_CHECKING:
    from spp_jax.data.dataset import Dataset, Example
    from spp_jax.data.images.decoding import ImageSource
    from spp_jax.data.images.resizing import Size
    from spp_jax.export.opening import Exported
    from spp_jax.export.programs import Model
    from spp_jax.export.writing import Export

SizeFlag = Annotated[tuple[str, ...], tyro.conf.arg(metavar="W H")]

# On fewer images, chance alone often moves a score by that much.
_NOTABLE_LOSS, _FEW_IMAGES = 0.02, 100
# The images that are compared one by one are drawn from about this many.
_CANDIDATES = 64


def _size(words: Sequence[str]) -> Size | None:
    """The height and the width.

    >>> [_size(text.split()) for text in ("640 480", "640x480", "640", "")]
    [(480, 640), (480, 640), (640, 640), None]
    """
    if not words:
        return None
    if not (sides := re.fullmatch(r"([0-9]{1,9})(?:[ xX,]([0-9]{1,9}))?", " ".join(words))):
        raise InputError(f"--size is a width and a height, as in 512 384; got {' '.join(words)!r}")
    return int(sides[2] or sides[1]), int(sides[1])


def _accuracy(
    model: Model | Exported, examples: Sequence[Example], classes: Sequence[str]
) -> float:
    """AP50, a multi-label mAP, or the share of images whose best class is right."""
    from spp_jax.classify.evaluation import evaluate
    from spp_jax.classify.label_evaluation import evaluate_labels
    from spp_jax.classify.predictions import is_multi_label
    from spp_jax.detect.evaluation import score_detections
    from spp_jax.detect.interface import BaseDetector
    from spp_jax.detect.running import detect_all

    if isinstance(model, BaseDetector):
        return score_detections(detect_all([model], examples, classes)[0], examples, classes).mean
    if is_multi_label(model):
        return evaluate_labels(model, examples, classes).mean_average_precision
    return 1 - evaluate(model, examples, classes).top1_error


def _dataset(
    model: Model, data: str, format: Format | None, images: Path | None, encoding: str | None
) -> Dataset:
    try:
        return dataset_for(model, data, format=format, images=images, encoding=encoding)
    except InputError as error:
        if images is not None or not Path(data).expanduser().is_dir():
            raise
        advice = "To use its images without labels, give it as --images in place of --data"
        raise InputError(f"{error}. {advice}") from error


def _unlabelled(folder: Path) -> list[Path]:
    from spp_jax.data.images.finding import expand_images

    if not folder.is_dir():
        raise InputError(f"--images {folder}: no such folder")
    return expand_images([folder])


def _loss_warning(name: str, loss: float, count: int, int8: bool) -> str:
    advice = "try a --size nearer your images' shape" + int8 * ", or leave out --int8"
    if count < _FEW_IMAGES:
        advice = f"on only {count} images that may be chance; if it is not, {advice}"
    return f"The export's {name} is {loss:.3f} lower; {advice}"


def _lines(done: Export, out: Path, kind: str) -> list[str]:
    facts, agreement = done.model.facts, done.agreement
    height, width = facts.size
    what = "Features" if facts.task == "features" else "Probabilities"
    lines = [
        f"Wrote {one_line(out)}: {len(done.content) / 1e6:.1f} MB, {kind}, input {width}x{height}",
        f"{what} differ from the original's by {agreement.typical_difference:.1g} as a rule and "
        f"{agreement.greatest_difference:.1g} at most, on {agreement.images} images",
    ]
    if agreement.typical_iou is not None:
        lines[-1] += f"; boxes have an IoU of {agreement.typical_iou:.3f} with its own"
    lines.append(
        f"One input takes {1000 * agreement.seconds:.1f} ms in ONNX Runtime, and "
        f"{1000 * agreement.original_seconds:.1f} ms in JAX"
    )
    if facts.thresholds:
        lines.append("Each class has its own probability, and its threshold is in the metadata")
    if facts.task == "features":
        lines.append("This network has no classes, so the file gives its pooled features")
    if facts.task == "detect" and facts.detecting.framing.tile_zoom:
        lines.append(
            f"The file takes one tile. This detector sees images {facts.detecting.framing}: "
            "spp detect cuts them so, and another client must do it itself"
        )
    return lines


def export(
    model: ModelArgument,
    /,
    out: Path,
    size: SizeFlag = (),
    int8: bool = False,
    data: str | None = None,
    split: str | None = None,
    json: bool = False,
    format: Format | None = None,
    images: Path | None = None,
    encoding: str | None = None,
) -> None:
    """Write a model as one ONNX file, which runs without JAX.

    Args:
      model: A network, a classifier or a learned detector, such as sppnet-voc.
      out: An .onnx file. Only an earlier export is replaced.
      size: The input's width and height, or one number for a square. By default, the area that
        the model works at; a detector's has the shape of your images, or else that of photographs.
      int8: Compute in 8 bits, calibrated on the training images of --data, or on --images.
      data: A dataset, on which the original and the export are both scored.
      split: The split to score, as in spp evaluate.
      json: Print one JSON object.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for. Without --data,
        images with no labels, like those that the model will meet.
      encoding: The code page of text files that are not Unicode, such as gbk. By default, it is
        recognised.
    """
    needing, shape = {"split": split, "format": format, "encoding": encoding}, _size(size)
    if data is None and (flag := next((name for name, given in needing.items() if given), None)):
        raise InputError(f"--{flag} needs --data")
    if int8 and data is None and images is None:
        raise InputError("--int8 needs --data, or a folder of --images, to be calibrated on")

    from spp_jax.data.fitted import for_scoring
    from spp_jax.export.programs import program_of
    from spp_jax.export.writing import prepare, require_destination, training_images
    from spp_jax.loading import load_model

    require_destination(out := out.expanduser())
    original = load_model(model)
    facts = program_of(original, shape).facts
    examples: Sequence[Example] = ()
    classes: Sequence[str] = ()
    typical: Sequence[ImageSource]
    calibration: Sequence[ImageSource]
    compared: Sequence[ImageSource]
    if data is None:
        typical = calibration = compared = _unlabelled(images.expanduser()) if images else []
    else:
        dataset = _dataset(original, data, format, images, encoding)
        scored = for_scoring([original], dataset, split)
        examples, classes = scored.examples, dataset.classes
        typical, compared = ([each.image for each in part] for part in (dataset.examples, examples))
        calibration = training_images(dataset, facts) if int8 else []
        if scored.warning:
            log.warning("%s", scored.warning)
    done = prepare(
        program_of(original, shape, typical),
        calibration if int8 else None,
        compared[:: len(compared) // _CANDIDATES + 1],
    )
    facts = done.model.facts
    lines, scores = _lines(done, out, "int8" if int8 else "float"), {}
    if facts.task == "detect" and not (shape or typical or facts.detecting.framing.tile_zoom):
        lines.append("That input suits photographs. For another shape, give --size or --images")
    if len(examples) and facts.classes:
        before, after = (_accuracy(each, examples, classes) for each in (original, done.model))
        name = "AP50" if facts.task == "detect" else "mAP" if facts.thresholds else "accuracy"
        scores = {name: {"original": before, "export": after, "images": len(examples)}}
        lines.append(
            f"On {len(examples)} images, the original's {name} is {before:.4f} "
            f"and the export's {after:.4f}"
        )
        if before - after > _NOTABLE_LOSS:
            log.warning("%s", _loss_warning(name, before - after, len(examples), int8))
    done.save(out)
    height, width = facts.size
    summary = {
        "file": str(out),
        "bytes": len(done.content),
        "width": width,
        "height": height,
        "int8": int8,
    }
    tiled = {"one_tile": bool(facts.detecting.framing.tile_zoom)}
    say(dumps(summary | tiled | asdict(done.agreement) | scores) if json else "\n".join(lines))
