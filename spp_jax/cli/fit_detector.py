"""`spp fit-detector`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from spp_jax import detect
from spp_jax.cli.detector_flags import LEARNED_PRESETS, LearnedFlags, PaperFlags, chosen_preset
from spp_jax.cli.holding_out import examples_to_fit, remembering, say_held_out_score
from spp_jax.cli.runner import say, say_shard_is_cached
from spp_jax.data.dataset import Dataset, Example, relabelled
from spp_jax.data.fitness import require_boxes_to_learn
from spp_jax.data.formats.names import Format
from spp_jax.data.joining import added_examples
from spp_jax.data.sources import open_dataset
from spp_jax.detect.config import Preset
from spp_jax.errors import InputError
from spp_jax.models.names import SPPNET_VOC
from spp_jax.parallel import shard_of
from spp_jax.progress import log, one_line

if TYPE_CHECKING:
    from spp_jax.detect.learned.detector import LearnedDetector
    from spp_jax.detect.paper.detector import PaperDetector


@dataclass(frozen=True)
class _Job:
    dataset: Dataset
    examples: Sequence[Example]
    backbone: str
    seed: int
    # If given, only this share of the cache is filled, and there is no detector.
    shard: tuple[int, int] | None


def _positives(source: str, dataset: Dataset, encoding: str | None) -> list[Example]:
    if source in dataset.splits:
        return list(dataset.split(source))
    other = open_dataset(source, "detection", encoding=encoding)
    if not set(other.classes) & set(dataset.classes):
        raise InputError(f"--positives-from {source} has none of the classes of --data")
    return [relabelled(example, other.classes, dataset.classes) for example in other.for_fitting()]


def _fit_learned(
    job: _Job, preset: Preset | None, flags: LearnedFlags
) -> LearnedDetector | PaperDetector | None:
    from spp_jax.cli.learned_settings import settings_for
    from spp_jax.detect.learned.fitting import cache_shard

    examples = job.examples
    network, config, start = settings_for(examples, preset, flags, job.backbone, job.seed)
    log.info("%d images, %s, for %d epoch(s)", len(examples), config.framing, config.epochs)
    if job.shard:
        cache_shard(network, examples, config, job.shard)
        return None
    return detect.fit_detector(network, examples, job.dataset.classes, config, start_from=start)


def _fit_paper(
    job: _Job, preset: Preset, flags: PaperFlags, extra: Sequence[Example]
) -> LearnedDetector | PaperDetector | None:
    from spp_jax.detect.paper.presets import pipeline_config
    from spp_jax.loading import load_network

    network, classes = load_network(job.backbone), job.dataset.classes
    network = network.with_constant_mean() if preset == "paper" else network
    base = pipeline_config(preset, network, job.examples)
    if preset == "paper-adapted":
        flags.require_last_stage_for_steps(base)
    config = flags.applied_to(base, job.seed)
    log.info("%d images, at the scales %s", len(job.examples), config.windows.scales)
    proposer = detect.Proposer(config.proposals, flags.proposal_files)
    if job.shard:
        mine, my_extra = shard_of(job.examples, job.shard), shard_of(extra, job.shard)
        detect.prepare_training_set(
            mine, classes, network, config.windows, proposer, my_extra, mirror=config.mirrors
        )
        return None
    model = detect.fit_detector(
        network, job.examples, classes, config, proposer=proposer, positives_only=extra
    )
    return model.compressed(flags.compress) if flags.compress else model


def _draw_curve(model: LearnedDetector, out: Path, final_score: float | None) -> None:
    from spp_jax.models.storage.bundle import TRAINING_CURVE
    from spp_jax.viz.figures import save_figure
    from spp_jax.viz.fitting import fitting_curves  # Matplotlib is slow to import.

    losses = dict(zip(("classes", "rough boxes", "box edges"), model.losses.T, strict=True))
    epochs, (frozen, *tuned) = model.config.epochs, model.config.phases
    tuned_from = frozen.epochs if tuned else None
    figure = fitting_curves(losses, model.held_out_scores, epochs, final_score, tuned_from)
    save_figure(figure, out / TRAINING_CURVE)
    say(one_line(f"Its training curve is {out / TRAINING_CURVE}"))


def _say_cost_of_accurate(model: LearnedDetector, examples: Sequence[Example]) -> None:
    from spp_jax.cli.learned_settings import cost_of_accurate

    say(cost_of_accurate(model, examples))


def fit_detector(
    data: str,
    out: Path,
    hold_out: float | None = None,
    add: tuple[str, ...] = (),
    add_images: Path | None = None,
    split: str | None = None,
    backbone: str | None = None,
    preset: Preset | None = None,
    seed: int = 0,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
    format: Format | None = None,
    images: Path | None = None,
    encoding: str | None = None,
    learned: LearnedFlags = LearnedFlags(),
    paper: PaperFlags = PaperFlags(),
) -> None:
    """Train a detector on images with boxes. Run it again to resume.

    Args:
      data: A folder, an annotation file, a data.yaml, tfds:voc/2007, or demo.
      out: The folder to save the detector in.
      hold_out: Keep this share of the images back, such as 0.2, and end with their score.
      add: More datasets to learn from, in any format, such as corrected drafts. None of their
        images is held out.
      add_images: The folder of their images. By default, they are looked for.
      split: By default the training split, or everything if there are no splits.
      backbone: By default the one inside sppnet-voc, which needs no download. Or
        efficientnet-lite0, resnet18, hf:OWNER/NAME, a file of weights, or any saved model.
      preset: By default learned, which learns its own windows. accurate adds DINOv2 to it, and
        takes up to an hour. The others are the paper's pipeline, and take theirs from OpenCV.
      seed: Decides the sampling and the new layers' weights.
      shard: INDEX COUNT: only fill the cache for this share of the images.
      overwrite: Replace the model in --out.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
      encoding: The code page of text files that are not Unicode, such as gbk. By default, it is
        recognised.
    """
    from spp_jax.models.storage.bundle import require_free

    named, preset = preset, chosen_preset(preset, learned, paper)
    learned.check(backbone)
    require_free(out, overwrite)
    dataset = open_dataset(data, "detection", format=format, images=images, encoding=encoding)
    examples, held = examples_to_fit(dataset, split, hold_out)
    others = [open_dataset(each, "detection", images=add_images, encoding=encoding) for each in add]
    added, classes = added_examples(dataset, others)
    dataset = replace(dataset, classes=classes)
    job = _Job(dataset, [*examples, *added], backbone or SPPNET_VOC, seed, shard)
    require_boxes_to_learn(job.examples)
    if preset in LEARNED_PRESETS:
        fitted = _fit_learned(job, named, learned)
    else:
        extra = _positives(paper.positives_from, dataset, encoding) if paper.positives_from else []
        fitted = _fit_paper(job, preset, paper, extra)
    if fitted is None:
        return say_shard_is_cached(shard or (0, 1))
    model = remembering(fitted, held)
    model.save(out, overwrite=overwrite)
    say(one_line(f"Saved a detector of {', '.join(model.classes)} in {out}"))
    scores = say_held_out_score(model, held, classes)
    if isinstance(model, detect.LearnedDetector):
        _draw_curve(model, out, cast("float | None", scores.get("mAP")))
        about_the_data = LearnedFlags(side=learned.side, no_mirror=learned.no_mirror)
        if preset == "learned" and not backbone and learned == about_the_data:
            _say_cost_of_accurate(model, job.examples)
    return None
