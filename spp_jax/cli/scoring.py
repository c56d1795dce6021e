"""`spp evaluate` and `spp score`."""

from __future__ import annotations

from dataclasses import asdict
from json import dumps
from pathlib import Path
from typing import Any

from spp_jax import classify, detect
from spp_jax.classify.views import Views
from spp_jax.cli.models import ModelArgument, open_models, proposer_for
from spp_jax.cli.runner import say
from spp_jax.data.dataset import Task, split_named
from spp_jax.data.formats.demo import DEMO
from spp_jax.data.formats.names import Format
from spp_jax.data.sources import open_dataset
from spp_jax.detect.config import Method
from spp_jax.detect.interface import BaseDetector
from spp_jax.errors import InputError
from spp_jax.metrics.average_precision import METRIC_NAMES, Metric
from spp_jax.progress import log, one_line
from spp_jax.viz.figures import require_picture_path, save_figure


def _report(scores: detect.DetectionScores, json: bool, plot: Path | None, **counts: Any) -> None:
    lines = [f"{value:.4f}  {one_line(name)}" for name, value in scores.average_precisions.items()]
    lines += [f"{value:.4f}  {name}" for name, value in scores.at_overlaps.items()]
    overlap = "0.5 to 0.95" if scores.by_overlap else "0.5"
    lines.append(f"{scores.mean:.4f}  mAP at IoU {overlap}, {METRIC_NAMES[scores.metric]}")
    say(dumps(scores.as_json() | counts) if json else "\n".join(lines))
    if plot:
        from spp_jax.viz.curves import precision_recall

        save_figure(precision_recall(scores.curves, scores.metric), plot)


def _refuse(kind: str, **flags: Any) -> None:
    for name, value in flags.items():
        if value:
            raise InputError(f"--{name.replace('_', '-')} is for {kind}")


def evaluate(
    model: ModelArgument,
    /,
    data: str,
    split: str | None = None,
    views: Views | None = None,
    also: tuple[str, ...] = (),
    metric: Metric = "voc07",
    proposals: Method | None = None,
    proposal_files: tuple[Path, ...] = (),
    results: Path | None = None,
    plot: Path | None = None,
    json: bool = False,
    format: Format | None = None,
    images: Path | None = None,
) -> None:
    """Score a network, a classifier or a detector. An unreadable image counts against it.

    Args:
      model: efficientnet-lite0, sppnet-voc, or any saved model.
      data: A folder, an annotation file, tfds:NAME, or demo.
      split: By default test, else val, else everything. val is what spp train held out.
      views: For a network, as in spp classify.
      also: More models, averaged or combined with the first.
      metric: For a detector: 11-point AP or the area under the curve, at IoU 0.5; or COCO's AP.
      proposals: For a detector, as in spp detect.
      proposal_files: For a detector, as in spp detect.
      results: Write the detections: to a COCO .json file, or to a folder in the devkit's format.
      plot: Draw the precision-recall curves to this picture.
      json: Print one JSON object.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
    """
    from spp_jax.models.network import Network

    require_picture_path(plot)
    models = open_models([model, *also])
    is_detector = isinstance(models[0], BaseDetector)
    task: Task = "detection" if is_detector else "classification"
    dataset = open_dataset(data, task, format=format, images=images)
    examples = dataset.for_evaluation(split)
    is_held_out = split and split_named(split) == "val" and not {split, "val"} & set(dataset.splits)
    if is_held_out and not isinstance(models[0], Network):
        log.warning(
            "%s has no val split, so this scores a tenth of its training images. "
            "fit-classifier and fit-detector do not hold those out by default",
            data,
        )
    if is_detector:
        _refuse("networks", views=views)
        proposer = proposer_for(models[0], proposals, proposal_files)
        found, unreadable = detect.detect_all(models, examples, dataset.classes, proposer)
        scores = detect.score_detections(found, examples, dataset.classes, metric)
        _report(scores, json, plot, images=len(examples), unreadable=unreadable)
        if results:
            detect.write_results(results, dataset, examples, found)
        return
    _refuse(
        "detectors", proposals=proposals, proposal_files=proposal_files, results=results, plot=plot
    )
    rates = classify.evaluate(models, examples, dataset.classes, views)
    unread = f", of which {len(rates.unreadable)} were unreadable" if rates.unreadable else ""
    summary = (
        f"{rates.top1_error:.2%} top-1 error and {rates.top5_error:.2%} top-5 error on "
        f"{rates.images} images of {'the demo' if data == DEMO else one_line(data)}{unread}"
    )
    say(dumps(asdict(rates)) if json else summary)


def score(
    data: str,
    results: Path,
    split: str | None = None,
    metric: Metric = "voc07",
    plot: Path | None = None,
    json: bool = False,
    format: Format | None = None,
    images: Path | None = None,
) -> None:
    """Score anyone's detections as the VOC devkit or COCO's tools do.

    Args:
      data: The dataset with the true boxes.
      results: A COCO .json file, or a file or folder in the devkit's format.
      split: By default test, else val, else everything.
      metric: 11-point AP or the area under the curve, at IoU 0.5; or COCO's AP.
      plot: Draw the precision-recall curves to this picture.
      json: Print one JSON object.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
    """
    require_picture_path(plot)
    dataset = open_dataset(data, "detection", format=format, images=images)
    examples = list(dataset.for_evaluation(split))
    found = detect.read_results(results, dataset, examples)
    scores = detect.score_detections(found, examples, dataset.classes, metric)
    _report(scores, json, plot, images=len(examples))
