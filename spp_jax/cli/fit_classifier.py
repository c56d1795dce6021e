"""`spp fit-classifier`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spp_jax import classify
from spp_jax.classify.transfer.choices import View
from spp_jax.cli.holding_out import examples_to_fit, remembering, say_held_out_score
from spp_jax.cli.runner import say, say_shard_is_cached
from spp_jax.data.formats.names import Format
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
) -> None:
    """Fit linear SVMs to pooled features of your images.

    Args:
      data: A folder of images for each class, a CSV of labels, tfds:NAME, or demo.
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
    """
    from spp_jax.classify.transfer.features import store_features
    from spp_jax.classify.transfer.selection import default_scales, default_specs
    from spp_jax.data.fitness import require_classes_to_learn
    from spp_jax.data.sources import open_dataset
    from spp_jax.loading import load_network
    from spp_jax.models.storage.bundle import require_free

    require_free(out, overwrite)
    dataset = open_dataset(data, "classification", format=format, images=images, encoding=encoding)
    examples, held = examples_to_fit(dataset, split, hold_out)
    require_classes_to_learn(examples, dataset.classes)
    network = load_network(backbone or _default_backbone(layers))
    given = (changed(s, layers=layers, levels=levels, view=view) for s in default_specs(network))
    specs, scales = list(dict.fromkeys(given)), scales or default_scales(network)
    if shard:
        share = [example.image for example in shard_of(examples, shard)]
        store_features(network, share, [replace(s, scale=n) for s in specs for n in scales])
        return say_shard_is_cached(shard)
    model = classify.fit_classifier(
        network, examples, dataset.classes, specs, scales=scales, c=svm_c
    )
    model = remembering(model, held)
    model.save(out, overwrite=overwrite)
    say(f"Saved a classifier of {len(model.classes)} classes in {one_line(out)}")
    say_held_out_score(model, held, dataset.classes)
    return None
