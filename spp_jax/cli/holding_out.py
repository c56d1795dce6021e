"""`--hold-out`, which both fitting commands take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

from spp_jax.data.dataset import Dataset, Example
from spp_jax.data.fitted import Seen, advice_on_scoring, keep_back
from spp_jax.progress import log

if TYPE_CHECKING:
    from spp_jax.classify.transfer.classifier import Classifier
    from spp_jax.detect.learned.detector import LearnedDetector
    from spp_jax.detect.paper.detector import PaperDetector

Model = TypeVar("Model", bound="Classifier | LearnedDetector | PaperDetector")


def examples_to_fit(
    dataset: Dataset, split: str | None, share: float | None
) -> tuple[Sequence[Example], Sequence[Example]]:
    """Those to fit on, and those held out."""
    examples = dataset.for_fitting(split)
    if share is None:
        if split is None and (advice := advice_on_scoring(dataset)):
            log.info("%s", advice)
        return examples, ()
    fitted, held = keep_back(examples, share)
    log.info("Holding out %d of %d images, to score the model on", len(held), len(examples))
    return fitted, held


def remembering(model: Model, held: Sequence[Example]) -> Model:
    """So that `spp evaluate` finds the held-out images again."""
    return replace(model, seen=Seen(model.seen.fitted, Seen.of(held).fitted))


def say_held_out_score(
    model: Model, held: Sequence[Example], classes: Sequence[str]
) -> Mapping[str, object]:
    """Print it, and give its JSON. With nothing held out, neither has anything."""
    from spp_jax.cli.scorecards import say_scores

    if known := len(model.seen.fitted & model.seen.held_out):
        log.warning("The model has also learnt from %d of the held-out images", known)
    return say_scores(model, held, classes) if held else {}
