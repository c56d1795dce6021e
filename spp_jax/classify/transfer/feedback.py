"""Telling the user which classes were learnt badly, which one figure for all would hide."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spp_jax.classify.transfer.targets import Targets
from spp_jax.progress import listed, log

# A class is rare if the commonest has this many times its images.
_RARE_RATIO = 4
_WEAK_SCORE, _GOOD_SCORE = 0.5, 0.9
_MOST_NAMED = 8
_FEWEST_TO_CHECK = 3


def _say_imbalance(targets: Targets) -> None:
    classes, counts = targets.goal.classes, targets.counts
    least, most = np.where(counts > 0, counts, counts.max()).argmin(), counts.argmax()
    if counts[most] < _RARE_RATIO * counts[least] or targets.goal.is_multi_label:
        return
    outcome = (
        "They are weighed equally, so the probabilities take every class to be as likely; "
        "--class-weights natural expects them as often as they are here"
        if targets.goal.is_balanced
        else "The rare ones will seldom be named; --class-weights equal makes up for that"
    )
    sizes = counts[least], classes[least], counts[most], classes[most]
    log.info("The classes have from %d images (%r) to %d (%r). %s", *sizes, outcome)


def _say_unchecked(targets: Targets) -> None:
    """A fine-tuned model is scored on a share of the images, which can hide a weak class."""
    checked = (targets.signs[targets.is_scored] > 0).sum(axis=0)
    is_unchecked = (checked < _FEWEST_TO_CHECK) & (targets.counts > 1)
    if is_unchecked.any() and not targets.is_scored.all():
        log.warning(
            "Fine-tuning was checked on fewer than %d images of %s, so a loss there could go "
            "unnoticed. A fit without --fine-tune checks every image",
            _FEWEST_TO_CHECK,
            listed([targets.goal.classes[k] for k in np.flatnonzero(is_unchecked)]),
        )


def report_classes(targets: Targets, scores: Sequence[float]) -> None:
    """`scores` has each class's cross-validated recall, or F1 if images have several; or NaN."""
    classes, counts = targets.goal.classes, targets.counts
    _say_imbalance(targets)
    _say_unchecked(targets)
    for name, count, others in zip(classes, counts, (targets.signs < 0).sum(axis=0), strict=True):
        if count < 2:
            outcome = "is learnt from a single image" if count else "has no image to learn from"
            log.warning("The class %r %s", name, outcome)
        elif not others:
            log.warning("The class %r is in every image, so it will be given to any", name)
    is_rare = (_RARE_RATIO * counts <= counts.max()) & (not targets.goal.is_multi_label)
    limits = np.where(is_rare, _GOOD_SCORE, _WEAK_SCORE)
    weak = [k for k, score in enumerate(scores) if counts[k] > 1 and score < limits[k]]
    weak.sort(key=lambda k: scores[k])
    found = "gives it an F1 of %.0f%%" if targets.goal.is_multi_label else "finds %.0f%% of them"
    for k in weak[:_MOST_NAMED]:
        message = f"The class %r has %d images, and cross-validation {found}"
        log.warning(message, classes[k], counts[k], 100 * scores[k])
    if others := [classes[k] for k in weak[_MOST_NAMED:]]:
        log.warning("These classes are weak too: %s", listed(others))
