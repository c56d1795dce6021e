"""`spp fit-classifier`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spp_jax import classify
from spp_jax.classify.transfer.choices import ClassWeights, FineTuning, View
from spp_jax.cli.holding_out import examples_to_fit, remembering, say_held_out_score
from spp_jax.cli.runner import say, say_shard_is_cached
from spp_jax.data.dataset import Dataset, Task
from spp_jax.data.formats.names import Format, LabelCount
from spp_jax.data.images.decoding import hashing_files_once
from spp_jax.errors import InputError
from spp_jax.models.names import DINOV2_SMALL, LITE0
from spp_jax.parallel import shard_of
from spp_jax.progress import log, one_line
from spp_jax.settings import changed

_MAPS_OF_LITE = {"stride8", "stride16", "stride32"}


def _default_backbone(layers: tuple[str, ...] | None) -> str:
    if _MAPS_OF_LITE.isdisjoint(layers or ()):
        return DINOV2_SMALL
    log.info("--layers selects --backbone %s", LITE0)
    return LITE0


def _fine_tuning(
    wanted: bool, epochs: int | None, learning_rate: float | None, no_mirror: bool
) -> FineTuning | bool:
    given = {
        "--epochs": epochs,
        "--learning-rate": learning_rate,
        "--no-mirror": no_mirror or None,
    }
    if not wanted and (flag := next((k for k, v in given.items() if v is not None), None)):
        raise InputError(f"{flag} needs --fine-tune")
    return wanted and FineTuning(epochs, learning_rate, not no_mirror)


def _say_label_sets(dataset: Dataset) -> None:
    from_boxes = dataset.examples[0].objects is not None
    log.info(
        "Fitting a multi-label classifier: an image has %s, %.1f on average",
        "the classes of its boxes" if from_boxes else "any number of classes",
        sum(len(example.shown) for example in dataset.examples) / len(dataset.examples),
    )


@hashing_files_once()
def fit_classifier(
    data: str,
    out: Path,
    hold_out: float | None = None,
    backbone: str | None = None,
    split: str | None = None,
    layers: tuple[str, ...] | None = None,
    levels: tuple[int, ...] | None = None,
    view: View = "full",
    scales: tuple[int, ...] | None = None,
    svm_c: float | None = None,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
    format: Format | None = None,
    images: Path | None = None,
    encoding: str | None = None,
    labels: LabelCount | None = None,
    label_separator: str | None = None,
    class_weights: ClassWeights = "equal",
    fine_tune: bool = False,
    epochs: int | None = None,
    learning_rate: float | None = None,
    no_mirror: bool = False,
) -> None:
    """Fit linear SVMs to pooled features of your images.

    Args:
      data: A folder of images for each class, a CSV of labels, a dataset of boxes, tfds:NAME, or
        demo.
      out: The folder to save the classifier in.
      hold_out: Keep this share of the images back, such as 0.2, and end with their score.
      backbone: By default dinov2-small. efficientnet-lite0 is quicker, and less accurate. Or
        resnet50, hf:OWNER/NAME, a file of weights, or any saved model.
      split: By default the training split, or everything if there are no splits.
      layers: By default DINOv2's class_token and stride14, or else the last map and the last of
        stride 16. Without --backbone, stride8, stride16 or stride32 selects efficientnet-lite0.
      levels: The pyramid. By default 6 3 2 1; for DINOv2, cross-validation chooses 1 or 3 2 1.
      view: The whole image, its centre square, or the whole warped to a square.
      scales: Short sides, of which cross-validation chooses one. By default 224 and 320, and
        for DINOv2 only 224.
      svm_c: By default, cross-validation chooses from 1, 10 and 100.
      shard: INDEX COUNT: only cache the features of this share of the images.
      overwrite: Replace the model in --out.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
      encoding: The code page of text files that are not Unicode, such as gbk. By default, it is
        recognised.
      labels: How many classes an image has. With several, each class gets a threshold. By default
        it is several for boxes, and for a table that gives images several.
      label_separator: What divides the classes in a cell of a CSV: a mark such as ';', or space,
        or none. By default it is recognised, and cells that leave it in doubt are refused.
      class_weights: With one class to an image: take the classes to be equally likely, or as
        likely as they are among these images.
      fine_tune: Train the backbone too, which takes several times as long. It is kept unless it
        does worse on a fifth of the images. The same command resumes.
      epochs: With --fine-tune. By default 6, or as many as make 100 steps.
      learning_rate: With --fine-tune. By default 0.002, or 0.0005 for DINOv2.
      no_mirror: With --fine-tune, never show an image mirrored: for text and digits.
    """
    from spp_jax.classify.transfer.features import store_features
    from spp_jax.classify.transfer.guarding import trained_spec
    from spp_jax.classify.transfer.selection import default_scales, default_specs
    from spp_jax.data.assembly.label_sets import Labelling
    from spp_jax.data.fitness import require_classes_to_learn
    from spp_jax.data.sources import open_labelled
    from spp_jax.loading import load_network
    from spp_jax.models.storage.bundle import require_free

    require_free(out, overwrite)
    tuning = _fine_tuning(fine_tune, epochs, learning_rate, no_mirror)
    labelling = Labelling(labels, label_separator, must_be_sure=True)
    task: Task = "multi-label" if labels == "several" else "classification"
    dataset = open_labelled(data, task, labelling, format=format, images=images, encoding=encoding)
    if dataset.task == "multi-label":
        _say_label_sets(dataset)
    examples, held = examples_to_fit(dataset, split, hold_out)
    require_classes_to_learn(examples, dataset.classes)
    network = load_network(backbone or _default_backbone(layers))
    given = (changed(s, layers=layers, levels=levels, view=view) for s in default_specs(network))
    specs, scales = list(dict.fromkeys(given)), scales or default_scales(network)
    if shard:
        specs += [trained_spec(network, specs[0])] if tuning else []
        share = [example.image for example in shard_of(examples, shard)]
        store_features(network, share, [replace(s, scale=n) for s in specs for n in scales])
        return say_shard_is_cached(shard)
    model = classify.fit_classifier(
        network,
        examples,
        dataset.classes,
        specs,
        scales=scales,
        c=svm_c,
        class_weights=class_weights,
        fine_tune=tuning,
    )
    model = remembering(model, held)
    model.save(out, overwrite=overwrite)
    kind = "classifier" if model.thresholds is None else "multi-label classifier"
    say(f"Saved a {kind} of {len(model.classes)} classes in {one_line(out)}")
    say_held_out_score(model, held, dataset.classes)
    return None
