"""`spp evaluate` and `spp score`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from spp_jax.classify.evaluation import examine
from spp_jax.classify.label_evaluation import evaluate_labels
from spp_jax.classify.predictions import is_multi_label
from spp_jax.classify.views import Views
from spp_jax.cli.models import ModelArgument, dataset_for, open_models, proposer_for
from spp_jax.cli.scorecards import (
    Outputs,
    Rules,
    tell_of_answers,
    tell_of_detections,
    tell_of_labels,
)
from spp_jax.data.dataset import Dataset, Example, split_named
from spp_jax.data.detections import Detections
from spp_jax.data.fitted import Scored, for_scoring
from spp_jax.data.formats.demo import DEMO
from spp_jax.data.formats.names import Format
from spp_jax.data.results import read_results, write_results
from spp_jax.data.sources import open_dataset
from spp_jax.detect.config import Method
from spp_jax.detect.diagnosis import USUAL_CONF, Cutoff, holds_probabilities
from spp_jax.detect.interface import BaseDetector
from spp_jax.errors import InputError, require_positive
from spp_jax.metrics.average_precision import Metric
from spp_jax.metrics.matching import COCO_MOST_DETECTIONS
from spp_jax.progress import log
from spp_jax.viz.figures import require_picture_path
from spp_jax.viz.report.folder import ReportFolder
from spp_jax.viz.report.page import Heading


def _refuse(kind: str, **flags: object) -> None:
    for name, value in flags.items():
        if value is not None and value is not False and value != ():
            raise InputError(f"--{name.replace('_', '-')} is for {kind}")


def _rules(metric: Metric, max_detections: int | None, cutoff: Cutoff) -> Rules:
    if metric != "coco":
        _refuse("--metric coco; the other metrics have no limit", max_detections=max_detections)
    require_positive(**{"--max-detections": max_detections})
    return Rules(metric, max_detections or COCO_MOST_DETECTIONS, cutoff)


def _report_folder(report: Path | None, data: str, images: Path | None) -> ReportFolder | None:
    sources = [Path(data).expanduser(), *filter(None, [images])]
    return ReportFolder.at(report, sources) if report else None


def _heading(subject: str, data: str, dataset: Dataset, examples: Sequence[Example]) -> Heading:
    split = next((name for name, own in dataset.splits.items() if own is examples), None)
    return Heading(subject, "the demo" if data == DEMO else data, split)


def _notes(scored: Scored, dataset: Dataset) -> tuple[str, ...]:
    if scored.fitted is None and scored.examples is dataset.examples:
        return ("Every image is scored, and the model does not record which it was fitted on",)
    return (scored.note,) if scored.note else ()


def _doubts(scored: Scored, model: object, dataset: Dataset, split: str | None) -> list[str]:
    """Why the score may flatter the model."""
    doubts = [scored.warning] if scored.warning else []
    is_made_up = split and split_named(split) == "val" and not {split, "val"} & set(dataset.splits)
    # A bare network is from spp train, which does hold that tenth out.
    if is_made_up and scored.fitted != 0 and hasattr(model, "network"):
        doubts.append(
            f"{dataset.name} has no val split, so this scores a tenth of its training images. "
            "fit-classifier and fit-detector do not hold those out by default"
        )
    return doubts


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
    report: Path | None = None,
    conf: float | None = None,
    threshold: float | None = None,
    all_labels: bool = False,
    max_detections: int | None = None,
    encoding: str | None = None,
) -> None:
    """Score a network, a classifier or a detector. An unreadable image counts against it.

    Args:
      model: efficientnet-lite0, sppnet-voc, or any saved model.
      data: A folder, an annotation file, tfds:NAME, or demo.
      split: By default what --hold-out kept back, else test, else val, else everything. val is
        what spp train held out.
      views: For a network, as in spp classify.
      also: More models, averaged or combined with the first.
      metric: For a detector or a multi-label classifier: 11-point AP or the area under the curve,
        at IoU 0.5; or COCO's AP.
      proposals: For a detector, as in spp detect.
      proposal_files: For a detector, as in spp detect.
      results: Write the detections: to a COCO .json file, or to a folder in the devkit's format.
      plot: Draw the precision-recall curves to this picture.
      json: Print one JSON object.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
      report: A folder for index.html, a page that shows what the model gets wrong.
      conf: Count errors among the boxes of at least this probability. By default, among those
        that spp detect reports. AP always ranks every guess.
      threshold: Count them among every guess above this score, which is not a probability.
      all_labels: Count the second guesses at an object's class too.
      max_detections: With --metric coco, how many of each class count in an image. By default 100.
      encoding: The code page of text files that are not Unicode, such as gbk. By default, it is
        recognised.
    """
    require_picture_path(plot)
    rules = _rules(metric, max_detections, Cutoff(threshold, conf, all_labels=all_labels))
    folder = _report_folder(report, data, images)
    models = open_models([model, *also])
    if is_detector := isinstance(models[0], BaseDetector):
        _refuse("networks", views=views)
    else:
        _refuse("detectors", proposals=proposals, proposal_files=proposal_files, results=results)
        _refuse("detectors", plot=plot, conf=conf, threshold=threshold, all_labels=all_labels)
        _refuse("detectors", max_detections=max_detections)
    if has_label_sets := is_multi_label(models[0]):
        _refuse("networks", views=views)
    dataset = dataset_for(models[0], data, format=format, images=images, encoding=encoding)
    scored = for_scoring(models, dataset, split)
    doubts = _doubts(scored, models[0], dataset, split)
    if scored.note:
        log.info("%s", scored.note)
    for doubt in doubts:
        log.warning("%s", doubt)
    heading = _heading(" + ".join([model, *also]), data, dataset, scored.examples)
    heading = replace(heading, warnings=tuple(doubts), notes=_notes(scored, dataset))
    outputs = Outputs(heading, json, {"fitted_images": scored.fitted}, plot, folder)
    examples, classes = scored.examples, dataset.classes
    if has_label_sets:
        tell_of_labels(evaluate_labels(models, examples, classes, metric), examples, outputs)
        return
    if not is_detector:
        tell_of_answers(examine(models, examples, classes, views), examples, outputs)
        return
    from spp_jax.detect.running import detect_all

    proposer = proposer_for(models[0], proposals, proposal_files)
    found, unreadable = detect_all(models, examples, classes, proposer)
    outputs = replace(outputs, facts=outputs.facts | {"unreadable": unreadable})
    try:
        tell_of_detections(found, examples, classes, rules, outputs, unreadable)
    finally:  # The detections were the long part.
        if results:
            write_results(results, dataset, examples, found)


def _for_results(
    rules: Rules, found: list[Detections], path: Path, is_default: bool
) -> tuple[Rules, list[Detections]]:
    """A file does not say what its scores are, so their range decides."""
    if holds_probabilities(found):
        # Another detector's labels are counted as it gave them.
        cutoff = replace(rules.cutoff, all_labels=True)
        if is_default:
            cutoff = replace(cutoff, conf=USUAL_CONF)
        reason = "the scores look like probabilities; --conf changes this" if is_default else ""
        found = [replace(each, probabilities=each.scores) for each in found]
        return replace(rules, cutoff=cutoff, reason=reason), found
    if rules.cutoff.conf is not None:
        raise InputError(
            f"--conf is a probability, but {path} has scores outside 0 to 1; use --threshold"
        )
    reason = "the scores are not probabilities; --threshold changes this" if is_default else ""
    return replace(rules, reason=reason), found


def score(
    data: str,
    results: Path,
    split: str | None = None,
    metric: Metric = "voc07",
    plot: Path | None = None,
    json: bool = False,
    format: Format | None = None,
    images: Path | None = None,
    report: Path | None = None,
    conf: float | None = None,
    threshold: float | None = None,
    all_labels: bool = False,
    max_detections: int | None = None,
    encoding: str | None = None,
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
      report: A folder for index.html, a page that shows what the detections get wrong.
      conf: Count errors among the boxes of at least this probability. By default 0.25, if all
        scores lie from 0 to 1. AP always ranks every guess.
      threshold: Count them among every guess above this score. By default, scores that are not
        probabilities are counted as spp evaluate counts its own.
      all_labels: With such scores, count the second guesses at an object's class too.
      max_detections: With --metric coco, how many of each class count in an image. By default 100.
      encoding: The code page of text files that are not Unicode, such as gbk. By default, it is
        recognised.
    """
    require_picture_path(plot)
    rules = _rules(metric, max_detections, Cutoff(threshold, conf, all_labels=all_labels))
    folder = _report_folder(report, data, images)
    dataset = open_dataset(data, "detection", format=format, images=images, encoding=encoding)
    chosen = dataset.for_evaluation(split)
    heading, examples = _heading(str(results), data, dataset, chosen), list(chosen)
    found = read_results(results, dataset, examples, encoding=encoding)
    rules, found = _for_results(rules, found, results, conf is None and threshold is None)
    outputs = Outputs(heading, json, plot=plot, report=folder)
    tell_of_detections(found, examples, dataset.classes, rules, outputs)
