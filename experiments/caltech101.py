"""Tables 7 and 8: linear SVMs on Caltech101, over random splits.

    python -m experiments.caltech101 --data /path/to/101_ObjectCategories

It costs three passes of the backbone over the images, and a Gram matrix for each level.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from experiments.support import paper_figures
from experiments.support.feature_rows import PAPER_NETWORKS, feature_rows, paper_cell
from experiments.support.report import (
    NOT_RUN,
    Table,
    percent,
    print_tables,
    require_result_file,
    short_name,
    write_result,
)
from spp_jax.classify import FeatureSpec
from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.choices import View
from spp_jax.classify.transfer.grams import feature_grams
from spp_jax.classify.transfer.protocols import random_split, split_accuracy
from spp_jax.classify.transfer.selection import default_specs
from spp_jax.cli.runner import run
from spp_jax.data import open_dataset
from spp_jax.data.formats.names import Format
from spp_jax.errors import InputError, require_choice, require_positive
from spp_jax.loading import load_network
from spp_jax.models import Network
from spp_jax.models.backbones.efficientnet import LITE0
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import log

DEFAULTS = "spp fit-classifier's"
FIXED_C = 10.0
Row = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """Caltech101's folder, other class folders, tfds:caltech101, or demo."""
    backbone: str = LITE0
    """The name of a pretrained network, or a model from spp train."""
    out: Path = Path("runs/caltech101.json")
    """The result file."""
    splits: int = 10
    """How many random splits."""
    training: int = 30
    """Training images of each class."""
    testing: int = 50
    """The most test images of each class."""
    scales: tuple[int, ...] = (224,)
    """Short sides. The last row chooses one in each split; the others take the first."""
    seed: int = 0
    """Split i is drawn with this plus i."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""
    precision: Precision | None = None
    """As in spp train."""
    defaults_only: bool = False
    """Run only the row with the features of spp fit-classifier, which takes one pass."""
    features: tuple[str, ...] = ()
    """Run only the rows of these features, such as pyramid fc6 fc7."""
    views: tuple[View, ...] = get_args(View)
    """Run only the rows of these views. Each takes one pass."""


def _ablations(network: Network, scale: int) -> dict[tuple[str, str], FeatureSpec]:
    rows = {(name, "crop"): spec for name, spec in feature_rows(network, "crop", scale).items()}
    rows["pyramid", "warp"] = FeatureSpec(view="warp", scale=scale)
    rows |= {(name, "full"): spec for name, spec in feature_rows(network, "full", scale).items()}
    rows["global max", "full"] = FeatureSpec(levels=(1,), scale=scale)
    rows["global mean", "full"] = FeatureSpec(levels=(1,), reduction="mean", scale=scale)
    return rows


def _rows(settings: Settings, network: Network) -> dict[tuple[str, str], list[FeatureSpec]]:
    """The features among which each row chooses."""
    rows = {key: [spec] for key, spec in _ablations(network, settings.scales[0]).items()}
    rows = {} if settings.defaults_only else rows
    usual = default_specs(network)
    rows[DEFAULTS, "full"] = [replace(spec, scale=s) for s in settings.scales for spec in usual]
    rows = {key: specs for key, specs in rows.items() if key[1] in settings.views}
    known = dict.fromkeys(features for features, _ in rows)
    if not known:
        raise InputError("--views leaves no row to run")
    for name in settings.features:
        require_choice("--features", name, known)
    return {key: specs for key, specs in rows.items() if key[0] in (settings.features or known)}


def measure(settings: Settings) -> list[Row]:
    with matmul_precision(settings.precision):
        return _measure(settings)


def _measure(settings: Settings) -> list[Row]:
    require_result_file(settings.out)
    require_positive(splits=settings.splits, training=settings.training, testing=settings.testing)
    dataset = open_dataset(
        settings.data, "classification", format=settings.format, images=settings.images
    )
    examples = dataset.examples
    labels = np.array([example.label for example in examples])
    seeds = range(settings.seed, settings.seed + settings.splits)
    splits = [random_split(labels, seed, settings.training, settings.testing) for seed in seeds]
    if not len(splits[0][1]):
        raise InputError(
            f"--training {settings.training} leaves no image of {settings.data} to test"
        )
    used = np.unique(np.concatenate([part for split in splits for part in split]))
    splits = [(np.searchsorted(used, a), np.searchsorted(used, b)) for a, b in splits]
    network = load_network(settings.backbone).with_constant_mean()
    rows = _rows(settings, network)
    specs = [spec for choices in rows.values() for spec in choices]
    all_grams = feature_grams(network, [examples[int(i)].image for i in used], specs)
    results = []
    for (features, view), choices in rows.items():
        grams = [next(all_grams) for _ in choices]
        costs = svm.C_CHOICES if features == DEFAULTS else [FIXED_C]
        per_image, per_class = zip(
            *(split_accuracy(grams, labels[used], *split, costs) for split in splits), strict=True
        )
        log.info("%s features, %s: %s", features, view, percent(per_class))
        results.append(
            {"features": features, "view": view, "per_image": per_image, "per_class": per_class}
        )
        write_result(Path(settings.out), settings, results)
    return results


def table(settings: Settings, results: list[Row]) -> Table:
    found = {(row["features"], row["view"]): row for row in results}

    def line(key: tuple[str, str]) -> list[str]:
        reported = paper_cell(
            key,
            paper_figures.CALTECH101_NO_SPP,
            paper_figures.CALTECH101,
            paper_figures.CALTECH101_OVERFEAT7,
        )
        if key[0] == DEFAULTS:
            reported = f"{paper_figures.BEST_CALTECH101} (its best, with Overfeat-7)"
        ours = [
            percent(found[key][by]) if key in found else NOT_RUN
            for by in ("per_class", "per_image")
        ]
        return [*key, reported, *ours]

    theirs = f"paper: Caltech101, {PAPER_NETWORKS}"
    ours = f"ours: {short_name(settings.data)}, {short_name(settings.backbone)}"
    return Table(
        "Tables 7 and 8: accuracy (%)",
        ["features", "view", theirs, f"{ours}, per class", "ours, per image"],
        [line(key) for key in dict.fromkeys([*found, *paper_figures.CALTECH101])],
        f"Ours is the mean and deviation of {settings.splits} splits of {settings.training} "
        f"training and up to {settings.testing} test images a class. C is {FIXED_C:g}, "
        "except in the row with the defaults, which chooses it on each split's training images. "
        "Mind that the backbones may differ.",
    )


def main(settings: Settings) -> None:
    """Compare layers, views and pyramids as features for linear SVMs."""
    print_tables(table(settings, measure(settings)))


if __name__ == "__main__":
    sys.exit(run(main, None))
