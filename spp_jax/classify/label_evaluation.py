"""Scoring classifiers that give an image any number of classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spp_jax.classify.evaluation import model_labels
from spp_jax.classify.predictions import Model, as_models, each_prediction, thresholds_of
from spp_jax.data.dataset import Example, presence_signs
from spp_jax.data.fitness import require_known_labels
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.errors import InputError, require_choice
from spp_jax.metrics.average_precision import METRIC_NAMES, Metric
from spp_jax.metrics.label_answers import LabelAnswers, LabelTally, mean_of_known
from spp_jax.progress import listed, log, track


@dataclass(frozen=True)
class ClassScore(LabelTally):
    # None if no image has the class.
    average_precision: float | None
    # None if the model does not know the class.
    threshold: float | None


@dataclass(frozen=True, eq=False)
class LabelScores:
    """`per_class` has the dataset's classes, then the model's others, as do `answers`."""

    per_class: dict[str, ClassScore]
    metric: Metric
    answers: LabelAnswers
    unreadable: tuple[str, ...] = ()

    @property
    def mean_average_precision(self) -> float:
        return mean_of_known(each.average_precision for each in self.per_class.values()) or 0.0

    @property
    def mean_f1(self) -> float:
        return self.answers.mean_f1 or 0.0


def evaluate_labels(
    models: Model | Sequence[Model],
    examples: Sequence[Example],
    classes: Sequence[str],
    metric: Metric = "voc07",
) -> LabelScores:
    """Each class's precision, recall, F1 and AP. The classes of an unreadable image are missed.

    Args:
      models: A multi-label classifier, or several of the same classes to average.
      examples: Images with `labels`, boxes or one label. A class that an image has only as a
        difficult object counts neither way.
      classes: What their labels index. These are matched to the model's classes by name.
      metric: How AP is taken from the curve: "voc07", "area" or "coco".

    Example::

        dataset = open_dataset("posters", "multi-label")
        scores = evaluate_labels(spp_jax.load("genres"), dataset.split("test"), dataset.classes)
        print(scores.mean_average_precision, scores.per_class["Drama"].recall)
    """
    require_choice("metric", metric, METRIC_NAMES)
    if (own := thresholds_of(models := as_models(models))) is None:
        raise InputError("this model gives an image one class; score it with evaluate")
    require_known_labels(examples, classes)
    if not any(example.shown for example in examples):
        raise InputError(f"none of the {len(examples)} images to score has a class")
    known = models[0].classes
    labels = model_labels(known, classes)
    others = sorted(set(range(len(known))) - set(labels))
    # The label -1, of a class that the model does not know, reads the NaN at the end.
    columns, names = [*labels, *others], [*classes, *(known[label] for label in others)]
    chances, unreadable = np.full((len(examples), len(known) + 1), np.nan, np.float32), []
    results = each_prediction(models, [example.image for example in examples])
    for row, result in zip(chances, track(results, "evaluating", len(examples)), strict=True):
        if isinstance(result, UnreadableImageError):
            log.warning("%s; counted as an error", result)
            unreadable.append(str(result))
        else:
            row[:-1] = result.probabilities
    cuts = np.append(own, np.float32("nan"))[columns]
    answers = LabelAnswers(presence_signs(examples, len(names)), chances[:, columns], cuts)
    rows = zip(names, answers.by_class(), answers.average_precisions(metric), cuts, strict=True)
    per_class = {
        name: ClassScore(
            t.found, t.missed, t.false_alarms, ap, None if np.isnan(cut) else float(cut)
        )
        for name, t, ap, cut in rows
    }
    if unlabelled := [known[k] for k in others if per_class[known[k]].false_alarms]:
        message = "The dataset has no class %s; wherever the model gives one, it is a false alarm"
        log.warning(message, listed(unlabelled))
    return LabelScores(per_class, metric, answers, tuple(unreadable))
