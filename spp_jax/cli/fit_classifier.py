"""`spp fit-classifier`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spp_jax import classify
from spp_jax.classify.transfer.choices import DEFAULT_SCALES, View
from spp_jax.cli.runner import say, say_shard_is_cached
from spp_jax.data.formats.names import Format
from spp_jax.models.names import LITE0
from spp_jax.parallel import shard_of
from spp_jax.progress import one_line
from spp_jax.settings import changed


def fit_classifier(
    data: str,
    out: Path,
    backbone: str = LITE0,
    split: str | None = None,
    layers: tuple[str, ...] | None = None,
    levels: tuple[int, ...] | None = None,
    view: View = "full",
    scales: tuple[int, ...] = DEFAULT_SCALES,
    svm_c: float | None = None,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
    format: Format | None = None,
    images: Path | None = None,
) -> None:
    """Fit linear SVMs to pooled features of your images.

    Args:
      data: A folder of images for each class, a CSV of labels, tfds:NAME, or demo.
      out: The folder to save the classifier in.
      backbone: efficientnet-lite0, or a model from spp train.
      split: By default the training split, or everything if there are no splits.
      layers: Maps or fc layers to pool. By default the last map, and the last of stride 16.
      levels: The pyramid. By default 6 3 2 1.
      view: The whole image, its centre square, or the whole warped to a square.
      scales: Short sides, of which cross-validation chooses one.
      svm_c: By default, cross-validation chooses from 1, 10 and 100.
      shard: INDEX COUNT: only cache the features of this share of the images.
      overwrite: Replace the model in --out.
      format: How the dataset is annotated. By default, it is recognised.
      images: The folder of the dataset's images. By default, they are looked for.
    """
    from spp_jax.classify.transfer.classifier import default_spec
    from spp_jax.classify.transfer.features import store_features
    from spp_jax.data.fitness import require_classes_to_learn
    from spp_jax.data.sources import open_dataset
    from spp_jax.loading import load_network
    from spp_jax.models.storage.bundle import require_free

    require_free(out, overwrite)
    dataset = open_dataset(data, "classification", format=format, images=images)
    examples = dataset.for_fitting(split)
    require_classes_to_learn(examples, dataset.classes)
    network = load_network(backbone)
    spec = changed(default_spec(network), layers=layers, levels=levels, view=view)
    if shard:
        share = [example.image for example in shard_of(examples, shard)]
        store_features(network, share, [replace(spec, scale=scale) for scale in scales])
        return say_shard_is_cached(shard)
    model = classify.fit_classifier(
        network, examples, dataset.classes, spec, scales=scales, c=svm_c
    )
    model.save(out, overwrite=overwrite)
    return say(f"Saved a classifier of {len(model.classes)} classes in {one_line(out)}")
