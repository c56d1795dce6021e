"""`spp fit-detector`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from spp_jax import detect
from spp_jax.cli.runner import say, say_shard_is_cached
from spp_jax.data.dataset import Dataset, Example, relabelled
from spp_jax.data.fitness import require_boxes_to_learn
from spp_jax.data.formats.names import Format
from spp_jax.data.sources import open_dataset
from spp_jax.detect.config import Method, Preset, SvmLayer
from spp_jax.detect.interface import BaseDetector
from spp_jax.errors import InputError, require_positive
from spp_jax.models.names import LITE0
from spp_jax.parallel import shard_of
from spp_jax.progress import log, one_line
from spp_jax.settings import changed


def _positives(source: str, dataset: Dataset) -> list[Example]:
    if source in dataset.splits:
        return list(dataset.split(source))
    other = open_dataset(source, "detection")
    if not set(other.classes) & set(dataset.classes):
        raise InputError(f"--positives-from {source} has none of the classes of --data")
    return [relabelled(example, other.classes, dataset.classes) for example in other.for_fitting()]


def _given(**flags: object) -> Sequence[str]:
    return [
        f"--{name.replace('_', '-')}"
        for name, value in flags.items()
        if not (value is None or value is False or value == ())
    ]


def _chosen_preset(preset: Preset | None, flags: Mapping[Preset, Sequence[str]]) -> Preset:
    learned, classic = flags["learned"], flags["small-data"]
    if learned and (classic or preset not in (None, "learned")):
        other = f"--preset {preset}" if preset and preset != "learned" else classic[0]
        raise InputError(f"{learned[0]} is for --preset learned, and cannot go with {other}")
    if classic and preset == "learned":
        raise InputError(f"{classic[0]} is for --preset small-data or paper, and not for learned")
    if classic and not preset:
        log.info("%s selects --preset small-data", classic[0])
    return preset or ("small-data" if classic else "learned")


def _save(model: BaseDetector, out: Path, overwrite: bool) -> None:
    from spp_jax.detect.learned.detector import LearnedDetector
    from spp_jax.models.storage.bundle import TRAINING_CURVE

    model.save(out, overwrite=overwrite)
    say(one_line(f"Saved a detector of {', '.join(model.classes)} in {out}"))
    if isinstance(model, LearnedDetector):
        from spp_jax.viz.curves import loss_curves  # Matplotlib is slow to import.
        from spp_jax.viz.figures import save_figure

        losses = dict(zip(("Classes", "Cells' boxes", "Edges"), model.losses.T, strict=True))
        save_figure(loss_curves(losses, model.config.epochs), out / TRAINING_CURVE)
        say(one_line(f"Its training curve is {out / TRAINING_CURVE}"))


def fit_detector(
    data: str,
    out: Path,
    split: str | None = None,
    backbone: str | None = None,
    preset: Preset | None = None,
    epochs: int | None = None,
    start_from: str | None = None,
    train_backbone: bool = False,
    side: int | None = None,
    no_mirror: bool = False,
    scales: tuple[int, ...] | None = None,
    proposals: Method | None = None,
    max_windows: int | None = None,
    edge_model: Path | None = None,
    proposal_files: tuple[Path, ...] = (),
    layer: SvmLayer | None = None,
    fine_tune_steps: int | None = None,
    no_regression: bool = False,
    rcnn: bool = False,
    positives_from: str | None = None,
    compress: tuple[int, ...] = (),
    seed: int = 0,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
    format: Format | None = None,
    images: Path | None = None,
) -> None:
    """Train a detector on images with boxes. Run it again to resume.

    Args:
      data: A folder, an annotation file, a data.yaml, tfds:voc/2007, or demo.
      out: The folder to save the detector in.
      split: By default the training split, or everything if there are no splits.
      backbone: efficientnet-lite0 (the default), efficientnet-lite2, or a model from spp train.
      preset: By default learned, which learns its own windows. small-data and paper take them
        from OpenCV, and the flags from --scales to --compress are theirs.
      epochs: More take longer and are more accurate. By default 16, and more for few images.
      start_from: A learned detector to go on from, with its backbone. The classes may differ.
      train_backbone: Train the backbone too, which is several times as slow.
      side: Resize whole images to the area of this square. By default it comes from the boxes,
        and very small ones get tiles.
      no_mirror: Never train on mirror images, as with letters or left and right arrows.
      scales: Short sides. small-data chooses them from the boxes; the paper has five.
      proposals: edge-boxes in small-data, selective-search in the paper.
      max_windows: From each method: 1000 in small-data, 2000 in the paper.
      edge_model: OpenCV's structured-edge model for EdgeBoxes. None is needed.
      proposal_files: Train on the proposals in these .npz or R-CNN .mat files.
      layer: What the SVMs see: pool5 in small-data, fc7 in the paper.
      fine_tune_steps: Batches of fc fine-tuning: 0 in small-data, 300000 in the paper.
      no_regression: Leave out box regression.
      rcnn: Train the slow R-CNN baseline, which runs the network on every window.
      positives_from: Another split or dataset, whose boxes only add positives.
      compress: Ranks of truncated SVDs that replace fc6 and fc7, such as 1024 256.
      seed: Decides the sampling and the new layers' weights.
      shard: INDEX COUNT: only fill the cache for this share of the images.
      overwrite: Replace the model in --out.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
    """
    from spp_jax.detect.fitting import require_start
    from spp_jax.detect.learned.fitting import cache_shard
    from spp_jax.detect.learned.preset import learned_config
    from spp_jax.detect.learned.start import shaped_like
    from spp_jax.detect.paper.presets import pipeline_config
    from spp_jax.loading import load_model, load_network
    from spp_jax.models.storage.bundle import require_free

    learned_flags = _given(
        epochs=epochs,
        start_from=start_from,
        train_backbone=train_backbone,
        side=side,
        no_mirror=no_mirror,
    )
    classic_flags = _given(
        scales=scales,
        proposals=proposals,
        max_windows=max_windows,
        edge_model=edge_model,
        proposal_files=proposal_files,
        layer=layer,
        fine_tune_steps=fine_tune_steps,
        no_regression=no_regression,
        rcnn=rcnn,
        positives_from=positives_from,
        compress=compress,
    )
    preset = _chosen_preset(preset, {"learned": learned_flags, "small-data": classic_flags})
    require_positive(**{"--epochs": epochs})
    if start_from and backbone:
        raise InputError("--start-from brings its own backbone; leave out --backbone")
    require_free(out, overwrite)
    dataset = open_dataset(data, "detection", format=format, images=images)
    examples = list(dataset.for_fitting(split))
    require_boxes_to_learn(examples)
    start = (
        require_start(load_model(start_from), f"--start-from {start_from}") if start_from else None
    )
    network = start.network if start else load_network(backbone or LITE0)
    if preset == "learned":
        settings = learned_config(network, examples, side=side, epochs=epochs)
        settings = replace(settings, mirror=not no_mirror, train_backbone=train_backbone, seed=seed)
        if start:
            settings = shaped_like(settings, start.config)
        log.info("%d images, %s, for %d epoch(s)", len(examples), settings.framing, settings.epochs)
        if shard:
            cache_shard(network, examples, settings, shard)
            return say_shard_is_cached(shard)
        model = detect.fit_detector(network, examples, dataset.classes, settings, start_from=start)
        return _save(model, out, overwrite)
    network = network.with_constant_mean() if preset == "paper" else network
    base = pipeline_config(preset, network, examples)
    edges = str(edge_model.absolute()) if edge_model else None
    config = replace(
        base,
        proposals=changed(
            base.proposals, method=proposals, max_windows=max_windows, edge_model=edges
        ),
        windows=changed(base.windows, scales=scales, warp=rcnn),
        fine_tuning=changed(base.fine_tuning, steps=fine_tune_steps),
        svm=changed(base.svm, layer=layer or ("fc7" if fine_tune_steps else None)),
        regression=changed(base.regression, enabled=not no_regression),
        # R-CNN would run the network again on each refined box.
        refinements=0 if rcnn or no_regression else base.refinements,
        seed=seed,
    )
    if compress and (config.svm.layer == "pool5" or len(compress) != 2 or min(compress) < 1):
        raise InputError("--compress takes two positive ranks, and needs --layer fc6 or fc7")
    log.info("%d images, at the scales %s", len(examples), config.windows.scales)
    proposer = detect.Proposer(config.proposals, proposal_files)
    extra = _positives(positives_from, dataset) if positives_from else []
    if shard:
        mine, my_extra = shard_of(examples, shard), shard_of(extra, shard)
        detect.prepare_training_set(
            mine,
            dataset.classes,
            network,
            config.windows,
            proposer,
            my_extra,
            mirror=config.mirrors,
        )
        return say_shard_is_cached(shard)
    model = detect.fit_detector(
        network, examples, dataset.classes, config, proposer=proposer, positives_only=extra
    )
    return _save(model.compressed(compress) if compress else model, out, overwrite)
