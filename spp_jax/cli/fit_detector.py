"""`spp fit-detector`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spp_jax import detect
from spp_jax.cli.runner import say, say_shard_is_cached
from spp_jax.data.dataset import Dataset, Example, relabelled
from spp_jax.data.parallel import shard_of
from spp_jax.data.sources import open_dataset
from spp_jax.detect.config import Method, SvmLayer
from spp_jax.detect.presets import Preset
from spp_jax.errors import InputError
from spp_jax.loading import load_network
from spp_jax.models.bundle import require_free
from spp_jax.models.efficientnet import LITE0
from spp_jax.progress import log
from spp_jax.settings import changed


def _positives(source: str, dataset: Dataset) -> list[Example]:
    if source in dataset.splits:
        return list(dataset.split(source))
    other = open_dataset(source, "detection")
    if not set(other.classes) & set(dataset.classes):
        raise InputError(f"--positives-from {source} has none of the classes of --data")
    return [relabelled(example, other.classes, dataset.classes) for example in other.for_fitting()]


def fit_detector(
    data: str,
    out: Path,
    split: str | None = None,
    backbone: str = LITE0,
    preset: Preset = "small-data",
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
) -> None:
    """Train a detector on images with boxes. Run it again to reuse finished stages.

    Args:
      data: A folder with VOC XML files, a COCO JSON file, tfds:voc/2007, or demo.
      out: The folder to save the detector in.
      split: By default the training split, or everything if there are no splits.
      backbone: efficientnet-lite0, or a model from spp train.
      preset: Settings for a few hundred images, or the paper's. The flags below change them.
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
      seed: Decides the sampling of windows and the new layers' weights.
      shard: INDEX COUNT: only cache the proposals and maps of this share of the images.
      overwrite: Replace the model in --out.
    """
    require_free(out, overwrite)
    dataset, network = open_dataset(data, "detection"), load_network(backbone)
    network = network.with_constant_mean() if preset == "paper" else network
    examples = list(dataset.for_fitting(split))
    base = detect.preset_config(preset, network, examples)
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
            mine, dataset.classes, network, config.windows, proposer, my_extra
        )
        return say_shard_is_cached(shard)
    model = detect.fit_detector(
        network, examples, dataset.classes, config, proposer=proposer, positives_only=extra
    )
    (model.compressed(compress) if compress else model).save(out, overwrite=overwrite)
    return say(f"Saved a detector of {', '.join(model.classes)} in {out}")
