"""Sections 3.1.4 and 3.1.5 on pretrained networks, with their own classifiers and no training.

    python -m experiments.views --data /path/to/imagenet --backbones resnet18 efficientnet-lite0

It takes the images whose classes the network knows, by name or WordNet id. All five views cost
about fifty crops an image. Run it again to resume.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from experiments.support.report import (
    CHANGE_COLUMNS,
    Table,
    change_cells,
    percent,
    print_tables,
    require_result_file,
    short_name,
    write_result,
)
from spp_jax.cache.arrays import ArrayCache
from spp_jax.classify.predictions import each_prediction
from spp_jax.classify.views import Views
from spp_jax.cli.runner import run
from spp_jax.data import Dataset, open_dataset
from spp_jax.data.formats.names import Format
from spp_jax.data.images.decoding import ImageSource, image_digest, succeeded
from spp_jax.errors import InputError, require_positive
from spp_jax.loading import load_network
from spp_jax.models import Network
from spp_jax.models.names import LITE0
from spp_jax.models.pretrained.imagenet import imagenet_classes
from spp_jax.models.storage.saving import network_digest
from spp_jax.progress import track
from spp_jax.settings import digest
from spp_jax.shapes import Bool, Host, Int

# By backbone: its `images`, the `top1_error` of each view, and its `claims`.
Results = dict[str, dict[str, Any]]
# What the paper says, the view that it says so of, and the one that it is set against.
CLAIMS: tuple[tuple[str, Views, Views], ...] = (
    ("the full image beats a crop", "full", "crop"),
    ("ten views on the maps match ten crops", "10-map", "10-crop"),
    ("96 + 2 views beat ten crops", "multi-scale", "10-crop"),
)
_RESAMPLES, _IMAGES_KEPT_TOGETHER = 2000, 500


@dataclass(frozen=True)
class Settings:
    data: str
    """ImageNet's validation images, or any images of classes that the networks know."""
    backbones: tuple[str, ...] = ("resnet18", LITE0)
    """Networks that have a classifier."""
    views: tuple[Views, ...] = get_args(Views)
    """Ways of testing each."""
    out: Path = Path("runs/views.json")
    """The result file."""
    every: int = 1
    """Take one image in so many, to save time."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""


def known_images(network: Network, dataset: Dataset) -> tuple[list[ImageSource], Int[Host, "N"]]:
    """The images of classes that the network knows, and its index of each one's class."""

    def plain(name: str) -> str:
        return name.replace("_", " ").casefold()

    known = {plain(name): index for index, name in enumerate(network.classes)}
    if len(network.classes) == len(imagenet_classes()):
        known |= {wordnet_id: index for index, wordnet_id in enumerate(imagenet_classes())}
    labels = [known.get(plain(name), -1) for name in dataset.classes]
    examples = dataset.for_evaluation(None if dataset.splits else "all")
    examples = [example for example in examples if labels[example.label] >= 0]
    if not examples:
        raise InputError(f"the network knows none of the classes of {dataset.name}")
    return [each.image for each in examples], np.array([labels[each.label] for each in examples])


def top_classes(network: Network, images: Sequence[ImageSource], views: Views) -> Int[Host, "N"]:
    store = ArrayCache.of("guesses", network_digest(network), views)

    def of_part(start: int) -> Int[Host, "M"]:
        part = images[start : start + _IMAGES_KEPT_TOGETHER]

        def compute() -> dict[str, Host]:
            title = f"{views}, from image {start} of {len(images)}"
            said = succeeded(track(each_prediction(network, part, views), title, len(part)))
            return {"classes": np.array([each.class_id for each in said])}

        return store.fetch(digest(list(map(image_digest, part))), compute)["classes"]

    return np.concatenate(list(map(of_part, range(0, len(images), _IMAGES_KEPT_TOGETHER))))


def paired_change(new: Bool[Host, "N"], old: Bool[Host, "N"]) -> dict[str, object]:
    """In accuracy, with a 95% interval from a paired bootstrap over the images."""
    gains, random = new.astype(float) - old, np.random.default_rng(0)
    resampled = [random.choice(gains, len(gains)).mean() for _ in range(_RESAMPLES)]
    return {"change": gains.mean(), "interval": np.quantile(resampled, [0.025, 0.975]).tolist()}


def measure(settings: Settings) -> Results:
    require_result_file(settings.out)
    require_positive(**{"--every": settings.every})
    dataset = open_dataset(
        settings.data, "classification", format=settings.format, images=settings.images
    )
    results: Results = {}
    for name in settings.backbones:
        network = load_network(name)
        images, labels = known_images(network, dataset)
        images, labels = images[:: settings.every], labels[:: settings.every]
        right = {views: top_classes(network, images, views) == labels for views in settings.views}
        results[name] = {
            "images": len(images),
            "top1_error": {views: 1 - is_right.mean() for views, is_right in right.items()},
            "claims": {
                claim: paired_change(right[new], right[old])
                for claim, new, old in CLAIMS
                if new in right and old in right
            },
        }
        write_result(settings.out, settings, results)
    return results


def errors_table(settings: Settings, results: Results) -> Table:
    rows = [
        [short_name(name), str(own["images"]), *map(percent, own["top1_error"].values())]
        for name, own in results.items()
    ]
    title = f"Top-1 error (%) on {short_name(settings.data)}"
    return Table(title, ["network", "images", *dict.fromkeys(settings.views)], rows)


def claims_table(settings: Settings, results: Results) -> Table:
    rows = [
        [claim, short_name(name), *change_cells(change)]
        for name, own in results.items()
        for claim, change in own["claims"].items()
    ]
    note = f"On {short_name(settings.data)}, with {_RESAMPLES} paired resamples of the images."
    return Table("Change in accuracy (points)", ["claim", "network", *CHANGE_COLUMNS], rows, note)


def main(settings: Settings) -> None:
    """Compare crops, the full image and views on the maps, with no training."""
    results = measure(settings)
    print_tables(errors_table(settings, results), claims_table(settings, results))


if __name__ == "__main__":
    sys.exit(run(main, None))
