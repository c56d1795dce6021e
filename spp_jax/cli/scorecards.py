"""Scoring a model or its results, and telling of it in each of the ways that were asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from json import dumps
from pathlib import Path

from spp_jax.classify.evaluation import Examination, examine
from spp_jax.classify.label_evaluation import LabelScores, evaluate_labels
from spp_jax.classify.predictions import Model, is_multi_label
from spp_jax.cli import score_tables
from spp_jax.cli.runner import say
from spp_jax.cli.score_tables import Record
from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.detect.diagnosis import Cutoff, Diagnosis, diagnose, sweep
from spp_jax.detect.evaluation import DetectionScores, limit_warning, score_detections
from spp_jax.detect.interface import BaseDetector
from spp_jax.metrics.average_precision import METRIC_NAMES, Metric
from spp_jax.metrics.matching import COCO_MOST_DETECTIONS
from spp_jax.metrics.mending import gains
from spp_jax.metrics.verdicts import ERRORS
from spp_jax.progress import log, one_line, track
from spp_jax.viz.figures import save_figure
from spp_jax.viz.report.folder import ReportFolder
from spp_jax.viz.report.page import Heading


@dataclass(frozen=True)
class Outputs:
    heading: Heading
    json: bool = False
    # More of the JSON's keys.
    facts: Record = field(default_factory=dict)
    plot: Path | None = None
    report: ReportFolder | None = None

    def say(self, record: Record, lines: Sequence[str]) -> None:
        notes = [*self.heading.warnings, *self.heading.notes]
        say(dumps(record | self.facts | {"notes": notes}) if self.json else "\n".join(lines))


@dataclass(frozen=True)
class Rules:
    """How detections are scored."""

    metric: Metric = "voc07"
    max_detections: int = COCO_MOST_DETECTIONS
    cutoff: Cutoff = Cutoff()
    # Why that cutoff, if it was chosen for the user.
    reason: str = ""

    @property
    def of_ranking(self) -> str:
        overlap = "0.5 to 0.95" if self.metric == "coco" else "0.5"
        is_usual = self.max_detections == COCO_MOST_DETECTIONS
        limit = "" if is_usual else f", with up to {self.max_detections} detections of a class"
        return f"mAP at IoU {overlap}, {METRIC_NAMES[self.metric]}{limit}"

    @property
    def of_counting(self) -> str:
        reason = f" ({self.reason})" if self.reason else ""
        return f"Counted at IoU 0.5: {self.cutoff}{reason}. AP ranks every guess."


def _with_unreadable(heading: Heading, unreadable: Sequence[str]) -> Heading:
    if not unreadable:
        return heading
    warning = (
        f"Unreadable images count as errors. There are {len(unreadable)}, such as {unreadable[0]}"
    )
    return replace(heading, warnings=(*heading.warnings, warning))


def tell_of_detections(
    found: Sequence[Detections],
    examples: Sequence[Example],
    classes: Sequence[str],
    rules: Rules,
    outputs: Outputs,
    unreadable: Sequence[str] = (),
) -> Record:
    """`found` holds every guess, labelled by `classes`."""
    most, heading = rules.max_detections, _with_unreadable(outputs.heading, unreadable)
    scores = score_detections(found, examples, classes, rules.metric, max_detections=most)
    diagnosis = diagnose(found, examples, rules.cutoff)
    record = score_tables.detector_record(scores, diagnosis.verdicts, classes, rules.cutoff)
    record["images"] = len(examples)
    if rules.metric == "coco":
        record["max_detections"] = most
        if warning := limit_warning(examples, most):
            heading = replace(heading, warnings=(*heading.warnings, warning))
    lines = [
        *score_tables.detector_lines(scores, diagnosis.verdicts, classes),
        rules.of_counting,
        *(f"{value:.4f}  {name}" for name, value in scores.at_overlaps.items()),
        f"{scores.mean:.4f}  {rules.of_ranking}",
    ]
    replace(outputs, heading=heading).say(record, lines)
    if outputs.plot:
        from spp_jax.viz.curves import precision_recall

        save_figure(precision_recall(scores.curves, scores.metric), outputs.plot)
    if outputs.report:
        _write_report(outputs.report, heading, found, examples, classes, rules, scores, diagnosis)
    return record


def _write_report(
    folder: ReportFolder,
    heading: Heading,
    found: Sequence[Detections],
    examples: Sequence[Example],
    classes: Sequence[str],
    rules: Rules,
    scores: DetectionScores,
    diagnosis: Diagnosis,
) -> None:
    from spp_jax.viz.report.detectors import Findings, write_detector_report

    judged = diagnosis.scenes, diagnosis.reported, diagnosis.verdicts
    weighed = gains(*judged, rules.metric, rules.max_detections)
    findings = Findings(
        classes=classes,
        examples=examples,
        reported=[each.take(kept) for each, kept in zip(found, diagnosis.reported, strict=True)],
        verdicts=diagnosis.verdicts,
        curves=scores.curves,
        average_precisions=scores.average_precisions,
        at_overlaps=scores.at_overlaps,
        gains=dict(track(weighed, "weighing errors", len(ERRORS), "kinds")),
        sweep=sweep(found, diagnosis, len(classes), rules.cutoff),
        limits=rules.cutoff.limits,
        ranking_rule=rules.of_ranking,
        counting_rule=rules.of_counting,
    )
    write_detector_report(folder, heading, findings)
    log.info("The report is %s", folder.index)


def tell_of_answers(
    examination: Examination, examples: Sequence[Example], outputs: Outputs
) -> Record:
    rates, record = examination.rates, score_tables.classifier_record(examination)
    heading = _with_unreadable(outputs.heading, rates.unreadable)
    unread = f", of which {len(rates.unreadable)} were unreadable" if rates.unreadable else ""
    summary = (
        f"{rates.top1_error:.2%} top-1 error and {rates.top5_error:.2%} top-5 error on "
        f"{rates.images} images of {one_line(heading.data)}{unread}"
    )
    lines = [*score_tables.classifier_lines(examination), summary]
    replace(outputs, heading=heading).say(record, lines)
    if folder := outputs.report:
        from spp_jax.viz.report.classifiers import write_classifier_report

        write_classifier_report(folder, heading, examination.answers, examination.titles, examples)
        log.info("The report is %s", folder.index)
    return record


def tell_of_labels(scores: LabelScores, examples: Sequence[Example], outputs: Outputs) -> Record:
    record = score_tables.label_record(scores)
    heading = _with_unreadable(outputs.heading, scores.unreadable)
    unread = f", of which {len(scores.unreadable)} were unreadable" if scores.unreadable else ""
    summary = (
        f"{scores.mean_average_precision:.4f}  mAP, {METRIC_NAMES[scores.metric]}, on "
        f"{len(examples)} images of {one_line(heading.data)}{unread}"
    )
    replace(outputs, heading=heading).say(record, [*score_tables.label_lines(scores), summary])
    if folder := outputs.report:
        from spp_jax.viz.report.label_sets import write_label_report

        titles = list(scores.per_class)
        write_label_report(folder, heading, scores.answers, titles, examples, scores.metric)
        log.info("The report is %s", folder.index)
    return record


def say_scores(
    model: BaseDetector | Model,
    examples: Sequence[Example],
    classes: Sequence[str],
    *,
    source: str = "the held-out share",
) -> Record:
    """Print the table of `spp evaluate` for a model in memory, and give its JSON.

    Args:
      model: A detector, a classifier or a network.
      examples: Labelled images.
      classes: What their labels index.
      source: What to call the images, after "on 20 images of".
    """
    outputs = Outputs(Heading("the model", source))
    if not isinstance(model, BaseDetector):
        if is_multi_label(model):
            return tell_of_labels(evaluate_labels(model, examples, classes), examples, outputs)
        return tell_of_answers(examine(model, examples, classes), examples, outputs)
    from spp_jax.detect.running import detect_all

    found, unreadable = detect_all([model], examples, classes)
    return tell_of_detections(found, examples, classes, Rules(), outputs, unreadable)
