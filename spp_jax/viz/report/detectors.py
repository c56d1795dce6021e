"""The report on a detector, or on a file of its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.detections import Detections
from spp_jax.metrics.average_precision import Curve
from spp_jax.metrics.tallies import SIZE_LIMITS, Sweep, Tally, by_class, by_size, confusions, total
from spp_jax.metrics.verdicts import ERRORS, Outcome, Verdicts
from spp_jax.progress import one_line
from spp_jax.viz.report.confusion import confusion_matrix
from spp_jax.viz.report.folder import ReportFolder
from spp_jax.viz.report.marked_images import suspects, worst_images
from spp_jax.viz.report.page import Heading, render

_RECALLS = np.linspace(0, 1, 101)
_KINDS = {
    Outcome.MISSED: ("Missed outright", "An object with no box of its own, not even a wrong one"),
    Outcome.WRONG_CLASS: ("Wrong class", "A box that fits an object, but calls it something else"),
    Outcome.LOOSE_BOX: ("Loose box", "The right class, but a poor fit: IoU from 0.1 to 0.5"),
    Outcome.DUPLICATE: ("Duplicate", "One more box on an object that was already found"),
    Outcome.BACKGROUND: ("Background", "A box that fits nothing that is labelled"),
}


@dataclass(frozen=True, eq=False)
class Findings:
    """All that the page tells. `reported` and `verdicts` have an entry for each example."""

    classes: Sequence[str]
    examples: Sequence[Example]
    reported: Sequence[Detections]
    verdicts: Sequence[Verdicts]
    curves: Mapping[str, Curve]
    average_precisions: Mapping[str, float]
    at_overlaps: Mapping[str, float]
    gains: Mapping[Outcome, float]
    sweep: Sweep | None
    # The values of `conf` and `threshold` that decided what is reported.
    limits: Mapping[str, float]
    # In words: which mAP this is, and which boxes were judged.
    ranking_rule: str
    counting_rule: str


class _Row(NamedTuple):
    label: int
    name: str
    average_precision: float | None
    tally: Tally


def _rows(findings: Findings, tallies: Sequence[Tally]) -> list[_Row]:
    """Weakest first, and then the classes that have only false alarms."""
    precisions = findings.average_precisions
    rows = [
        _Row(label, name, precisions.get(name), tally)
        for label, (name, tally) in enumerate(zip(findings.classes, tallies, strict=True))
        if name in precisions or tally.false_alarms
    ]
    return sorted(rows, key=lambda row: precisions.get(row.name, np.inf))


def _curves(findings: Findings, rows: Sequence[_Row]) -> dict[int, dict[str, object]]:
    """What the script draws for each class. Precision is in thousandths."""
    curves = {}
    for label, name, _, tally in rows:
        curve, sweep = findings.curves.get(name), findings.sweep
        precision = 1000 * curve.best_precision(_RECALLS) if curve else np.zeros(0)
        curves[label] = {
            "precision": precision.round().astype(int).tolist(),
            "objects": tally.found + tally.missed,
            "inUse": [tally.found, tally.false_alarms],
            "found": sweep.found[label].tolist() if sweep else [],
            "falseAlarms": sweep.false_alarms[label].tolist() if sweep else [],
        }
    return curves


def _axis(findings: Findings) -> dict[str, object] | None:
    if not (sweep := findings.sweep):
        return None
    # A model's own threshold is a score. Its least confident box shows where that lies.
    least = min((float(each.confidence.min()) for each in findings.reported if each), default=None)
    return {
        "thresholds": sweep.thresholds.tolist(),
        "isConfidence": sweep.is_confidence,
        "inUse": findings.limits.get("conf" if sweep.is_confidence else "threshold", least),
    }


def write_detector_report(folder: ReportFolder, heading: Heading, findings: Findings) -> None:
    """Scores for each class, errors by kind and size, the worst images, and labels to check."""
    classes, verdicts = findings.classes, findings.verdicts
    tallies = by_class(verdicts, len(classes))
    rows, images = _rows(findings, tallies), (findings.examples, findings.reported, verdicts)
    cards, doubtful = worst_images(folder, *images), suspects(folder, *images)
    for_script = {
        "classes": list(map(one_line, classes)),
        "outcomes": [outcome.key for outcome in Outcome],
        "curves": _curves(findings, rows),
        "axis": _axis(findings),
        "cards": [(card.truth, card.boxes) for card in cards],
        "suspects": [(each.truth, each.mark) for each in doubtful],
    }
    page = render(
        "detector.html",
        heading,
        images=len(verdicts),
        findings=findings,
        mean=float(np.mean(list(findings.average_precisions.values()))),
        overall=total(tallies),
        rows=rows,
        options=[(row.label, row.name) for row in rows],
        kinds=[(kind, *_KINDS[kind]) for kind in ERRORS],
        Outcome=Outcome,
        sizes=by_size(verdicts),
        size_limits=SIZE_LIMITS,
        matrix=confusion_matrix(confusions(verdicts), classes, "background"),
        cards=cards,
        flawed=sum(each.error_count > 0 for each in verdicts),
        suspects=doubtful,
        for_script=for_script,
    )
    folder.finish(page)
