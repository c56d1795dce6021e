"""The report on a classifier or a network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from PIL import Image

from spp_jax.data.dataset import Example
from spp_jax.metrics.answers import Answers
from spp_jax.viz.report.confusion import confusion_matrix
from spp_jax.viz.report.folder import ReportFolder
from spp_jax.viz.report.gallery import Picture, add_picture, choose, file_name, from_images
from spp_jax.viz.report.page import Heading, render

_SIDE = 480


class _Mistake(NamedTuple):
    name: str
    picture: Picture
    truth: int
    given: int
    confidence: float
    truth_confidence: float


def _mistakes(
    folder: ReportFolder, answers: Answers, examples: Sequence[Example]
) -> list[_Mistake]:
    worst, by_pair = answers.mistakes().tolist(), defaultdict(list)
    for index in worst:
        by_pair[answers.truth[index], answers.given[index]].append(index)
    one_of_each_class = {answers.truth[index]: index for index in reversed(worst)}
    chosen = choose(worst, one_of_each_class.values(), sorted(by_pair.values(), key=len)[::-1])

    def make(index: int, image: Image.Image) -> _Mistake:
        columns = answers.truth, answers.given, answers.confidence, answers.truth_confidence
        facts = (column[index].item() for column in columns)
        return _Mistake(file_name(examples[index]), add_picture(folder, image, _SIDE), *facts)

    return from_images(make, examples, chosen)


def write_classifier_report(
    folder: ReportFolder,
    heading: Heading,
    answers: Answers,
    titles: Sequence[str],
    examples: Sequence[Example],
) -> None:
    """Accuracy for each class, the confusion matrix, and the most confident mistakes."""
    pairs, rivals = answers.confusions(), dict[int, tuple[str, int]]()
    for (truth, given), count in pairs.most_common():
        if given != truth and given >= 0:
            rivals.setdefault(truth, (titles[given], count))
    classes = [(k, each) for k, each in enumerate(answers.by_class(len(titles))) if each.images]
    page = render(
        "classifier.html",
        heading,
        images=len(examples),
        answers=answers,
        titles=titles,
        classes=sorted(classes, key=lambda row: row[1].right / row[1].images),
        rivals=rivals,
        labelled=[(label, titles[label]) for label, _ in classes],
        named=list(enumerate(titles)),
        matrix=confusion_matrix(pairs, titles, "no answer"),
        mistakes=_mistakes(folder, answers, examples),
        mistake_count=len(answers.mistakes()),
    )
    folder.finish(page)
