"""The report on a classifier that gives an image any number of classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from spp_jax.data.dataset import Example
from spp_jax.metrics.average_precision import METRIC_NAMES, Metric
from spp_jax.metrics.label_answers import LabelAnswers, mean_of_known
from spp_jax.viz.report.folder import ReportFolder
from spp_jax.viz.report.gallery import Picture, add_picture, choose, file_name, from_images
from spp_jax.viz.report.page import Heading, render

_SIDE = 480


class _Label(NamedTuple):
    # The name of its colour in the style sheet.
    outcome: str
    label: int
    probability: float


class _Mistake(NamedTuple):
    name: str
    picture: Picture
    labels: list[_Label]


def _mistakes(
    folder: ReportFolder, answers: LabelAnswers, examples: Sequence[Example]
) -> list[_Mistake]:
    worst = answers.mistakes()
    errors = {"missed": answers.is_missed, "background": answers.is_false_alarm}
    outcomes = errors | {"right": answers.is_given & (answers.signs > 0)}
    groups = [worst[column[worst]].tolist() for each in errors.values() for column in each.T]
    chosen = choose(worst.tolist(), (group[0] for group in groups if group), groups)

    def make(index: int, image: Image.Image) -> _Mistake:
        chances = np.nan_to_num(answers.probabilities[index]).tolist()
        labels = [
            _Label(outcome, label, chances[label])
            for outcome, where in outcomes.items()
            for label in np.flatnonzero(where[index]).tolist()
        ]
        return _Mistake(file_name(examples[index]), add_picture(folder, image, _SIDE), labels)

    return from_images(make, examples, chosen)


def write_label_report(
    folder: ReportFolder,
    heading: Heading,
    answers: LabelAnswers,
    titles: Sequence[str],
    examples: Sequence[Example],
    metric: Metric,
) -> None:
    """Each class's scores and threshold, and the most confident mistakes."""
    precisions = answers.average_precisions(metric)
    cuts = [None if np.isnan(cut) else cut for cut in answers.thresholds.tolist()]
    rows = [
        (label, tally, precisions[label], cuts[label])
        for label, tally in enumerate(answers.by_class())
        if tally.images or tally.false_alarms
    ]
    page = render(
        "label_sets.html",
        heading,
        images=len(examples),
        answers=answers,
        titles=titles,
        mean=mean_of_known(precisions),
        rule=METRIC_NAMES[metric],
        rows=sorted(rows, key=lambda row: row[2] or 0),
        named=[(row[0], titles[row[0]]) for row in rows],
        mistakes=_mistakes(folder, answers, examples),
        mistake_count=len(answers.mistakes()),
    )
    folder.finish(page)
