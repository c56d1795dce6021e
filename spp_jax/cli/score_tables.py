"""Scores for each class, as a table for the terminal and as JSON."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from spp_jax.classify.evaluation import Examination
from spp_jax.classify.label_evaluation import LabelScores
from spp_jax.detect.diagnosis import Cutoff
from spp_jax.detect.evaluation import DetectionScores
from spp_jax.metrics.label_answers import LabelTally
from spp_jax.metrics.tallies import NOTHING, Tally, by_class, by_size, confusions, total
from spp_jax.metrics.verdicts import ERRORS, Verdicts
from spp_jax.progress import one_line

Record = dict[str, object]
_COUNTS = ("precision", "recall", "f1", "found", "missed", "false_alarms")
_TALLY_HEADINGS = ("AP", "precision", "recall", "F1", "found", "missed", "false alarms")


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names come last, where neither their length nor their script can shift a column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]) for row in rows]


def _shown(value: float | None, style: str = ".3f") -> str:
    return "-" if value is None else format(value, style)


def _confusion_records(pairs: Counter[tuple[int, int]], classes: Sequence[str]) -> list[Record]:
    names = {NOTHING: None, **dict(enumerate(classes))}
    return [
        {"truth": names[truth], "predicted": names[given], "count": count}
        for (truth, given), count in sorted(pairs.items())
    ]


def _counts_record(tally: Tally | LabelTally) -> Record:
    return {name: getattr(tally, name) for name in _COUNTS}


def _tally_cells(precision: float | None, tally: Tally | LabelTally) -> list[str]:
    shares = map(_shown, (tally.precision, tally.recall, tally.f1))
    counts = map(str, (tally.found, tally.missed, tally.false_alarms))
    return [_shown(precision, ".4f"), *shares, *counts]


def _tally_record(tally: Tally) -> Record:
    return _counts_record(tally) | {"errors": {kind.key: tally.errors(kind) for kind in ERRORS}}


def detector_record(
    scores: DetectionScores, verdicts: Sequence[Verdicts], classes: Sequence[str], cutoff: Cutoff
) -> Record:
    tallies, precisions = by_class(verdicts, len(classes)), scores.average_precisions
    return scores.as_json() | {
        "cutoff": cutoff.limits | {"all_labels": not cutoff.one_label},
        "overall": _tally_record(total(tallies)),
        "per_class": {
            name: {"AP": precisions.get(name), **_tally_record(tally)}
            for name, tally in zip(classes, tallies, strict=True)
        },
        "per_size": {name: _tally_record(tally) for name, tally in by_size(verdicts).items()},
        "confusion": _confusion_records(confusions(verdicts), classes),
    }


def detector_lines(
    scores: DetectionScores, verdicts: Sequence[Verdicts], classes: Sequence[str]
) -> list[str]:
    def row(name: str, precision: float | None, tally: Tally) -> list[str]:
        return [*_tally_cells(precision, tally), one_line(name)]

    tallies, precisions = by_class(verdicts, len(classes)), scores.average_precisions
    overall = total(tallies)
    rows = [
        [*_TALLY_HEADINGS, "class"],
        *(
            row(name, precisions.get(name), tally)
            for name, tally in zip(classes, tallies, strict=True)
            if name in precisions or tally.false_alarms
        ),
        row("(all)", scores.mean, overall),
    ]
    kinds = ", ".join(f"{overall.errors(k)} {k.key.replace('_', ' ')}" for k in ERRORS[1:])
    return [*_table(rows), f"False alarms: {kinds}."]


def classifier_record(examination: Examination) -> Record:
    answers, classes = examination.answers, examination.classes
    fields = ("accuracy", "precision", "f1", "images", "right")
    return vars(examination.rates) | {
        "mean_class_accuracy": answers.mean_class_accuracy,
        "per_class": {
            name: {field: getattr(each, field) for field in fields}
            for name, each in zip(classes, answers.by_class(len(classes)), strict=True)
            if each.images
        },
        "confusion": _confusion_records(answers.confusions(), classes),
    }


def classifier_lines(examination: Examination) -> list[str]:
    answers, titles = examination.answers, examination.titles
    rivals: dict[int, str] = {}
    for (truth, given), count in answers.confusions().most_common():
        if given not in (truth, NOTHING):
            rivals.setdefault(truth, f"  ({count} taken for {one_line(titles[given])})")
    rows = [
        [
            *(_shown(share, ".1%") for share in (each.accuracy, each.precision)),
            *map(str, (each.right, each.images)),
            one_line(titles[label]) + rivals.get(label, ""),
        ]
        for label, each in enumerate(answers.by_class(len(titles)))
        if each.images
    ]
    return [
        *_table([["accuracy", "precision", "right", "images", "class"], *rows]),
        f"{answers.mean_class_accuracy:.2%} accuracy with every class weighed equally",
    ]


def label_record(scores: LabelScores) -> Record:
    answers, precisions = (
        scores.answers,
        {k: v.average_precision for k, v in scores.per_class.items()},
    )
    return {
        "mAP": scores.mean_average_precision,
        "AP": {name: value for name, value in precisions.items() if value is not None},
        "metric": scores.metric,
        "mean_f1": scores.mean_f1,
        "exact_match": answers.exact_match,
        "overall": _counts_record(answers.overall),
        "per_class": {
            name: {"AP": precisions[name], **_counts_record(each), "threshold": each.threshold}
            for name, each in scores.per_class.items()
        },
        "images": len(answers.signs),
        "unreadable": scores.unreadable,
    }


def label_lines(scores: LabelScores) -> list[str]:
    rows = (
        [*_tally_cells(each.average_precision, each), _shown(each.threshold), one_line(name)]
        for name, each in scores.per_class.items()
        if each.images or each.false_alarms
    )
    overall = [*_tally_cells(scores.mean_average_precision, scores.answers.overall), "", "(all)"]
    return [
        *_table([[*_TALLY_HEADINGS, "threshold", "class"], *rows, overall]),
        f"{scores.answers.exact_match:.2%} of the images got their classes and no other",
        f"{scores.mean_f1:.4f}  F1 with every class weighed equally",
    ]
