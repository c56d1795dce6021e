"""Tables 6 and 8: multi-label classification on VOC, by 11-point mAP.

    python -m experiments.voc_classification --data /path/to/VOCdevkit/VOC2007

It costs a pass of the backbone over the images for the crop, and one for each scale.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from experiments import paper_figures
from experiments.feature_rows import PAPER_NETWORKS, feature_rows, paper_cell
from experiments.report import Table, percent, print_tables, short_name, write_result
from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.features import store_features
from spp_jax.classify.transfer.protocols import multi_label_map, presence_signs
from spp_jax.cli.runner import run
from spp_jax.data import Dataset, Example, open_dataset
from spp_jax.data.dataset import hold_out
from spp_jax.data.images.decoding import succeeded
from spp_jax.loading import load_network
from spp_jax.models.efficientnet import LITE0

Row = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """VOC 2007, another dataset with boxes, tfds:voc/2007, or demo."""
    backbone: str = LITE0
    """efficientnet-lite0, or a model from spp train."""
    out: Path = Path("runs/voc_classification.json")
    """The result file."""
    scales: tuple[int, ...] = (224, 300, 364, 392)
    """Short sides. The first is the baseline, and validation chooses among all."""


def _parts(dataset: Dataset) -> tuple[list[list[Example]], bool]:
    """Training, validation and test images, and whether they are the dataset's own splits."""
    if {"train", "val", "test"} <= set(dataset.splits):
        return [list(dataset.split(name)) for name in ("train", "val", "test")], True
    rest, test = hold_out(dataset.examples, 0.3)
    return [list(part) for part in (*hold_out(rest, 0.3), test)], False


def measure(settings: Settings) -> list[Row]:
    dataset = open_dataset(settings.data, "detection")
    parts, is_official = _parts(dataset)
    examples, network = (
        [example for part in parts for example in part],
        load_network(settings.backbone).with_constant_mean(),
    )
    train, validation, test = np.split(
        np.arange(len(examples)), np.cumsum(list(map(len, parts[:2])))
    )
    signs, first = presence_signs(examples, len(dataset.classes)), settings.scales[0]
    rows = {(name, "crop"): [spec] for name, spec in feature_rows(network, "crop", first).items()}
    full = [feature_rows(network, "full", scale) for scale in settings.scales]
    rows |= {(name, "full"): [spec] for name, spec in full[0].items()}
    rows |= {(name, "full, chosen scale"): [each[name] for each in full] for name in full[0]}
    specs = [spec for choices in rows.values() for spec in choices]
    stores, failures = store_features(network, [example.image for example in examples], specs)
    succeeded(failures.values())
    results = []
    for (features, view), choices in rows.items():
        grams = {spec.scale: svm.gram_matrix(stores[specs.index(spec)]) for spec in choices}
        tried = {
            (scale, c): multi_label_map(grams[scale], signs, train, validation, c)
            for scale, c in product(grams, svm.C_CHOICES)
        }
        scale, c = max(tried, key=tried.__getitem__)
        score = multi_label_map(grams[scale], signs, np.concatenate([train, validation]), test, c)
        facts = {"scale": scale, "c": c, "mAP": score, "official_splits": is_official}
        results.append({"features": features, "view": view} | facts)
    write_result(Path(settings.out), settings, results)
    return results


def table(settings: Settings, results: list[Row]) -> Table:
    found = {(row["features"], row["view"]): row for row in results}
    rows = [
        [
            *key,
            paper_cell(
                key,
                paper_figures.VOC_CLASSIFICATION_NO_SPP,
                paper_figures.VOC_CLASSIFICATION,
                paper_figures.VOC_CLASSIFICATION_OVERFEAT7,
            ),
            percent(ours.get("mAP")),
            str(ours.get("scale", "")),
        ]
        for key in dict.fromkeys([*found, *paper_figures.VOC_CLASSIFICATION])
        for ours in [found.get(key, {})]
    ]
    note = f"The paper's best, with Overfeat-7, is {paper_figures.BEST_VOC_CLASSIFICATION}."
    if not results[0]["official_splits"]:
        note += (
            " This dataset lacks train, val and test splits, so it was cut at random: ours is a "
            "check of the code, not a result."
        )
    ours_title = f"ours: {short_name(settings.data)}, {short_name(settings.backbone)}"
    columns = ["features", "view", f"paper: VOC 2007, {PAPER_NETWORKS}", ours_title, "our scale"]
    return Table("Tables 6 and 8: 11-point mAP (%)", columns, rows, note)


def main(settings: Settings) -> None:
    """Compare layers, views and scales. C and the scale are chosen on the validation split."""
    print_tables(table(settings, measure(settings)))


if __name__ == "__main__":
    sys.exit(run(main, None))
