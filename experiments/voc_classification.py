"""Tables 6 and 8: multi-label classification on VOC, by 11-point mAP.

    python -m experiments.voc_classification --data /path/to/VOCdevkit/VOC2007

It costs a pass of the backbone over the images for the crop, and one for each scale. Run it again
to resume.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.support import paper_figures
from experiments.support.feature_rows import PAPER_NETWORKS, feature_rows, paper_cell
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
from spp_jax.classify import FeatureSpec
from spp_jax.classify.transfer import svm
from spp_jax.classify.transfer.features import View
from spp_jax.classify.transfer.grams import feature_grams
from spp_jax.classify.transfer.protocols import (
    bootstrapped_map,
    mean_average_precision,
    multi_label_map,
    presence_signs,
)
from spp_jax.classify.transfer.selection import default_specs
from spp_jax.cli.runner import run
from spp_jax.data import Dataset, Example, open_dataset
from spp_jax.data.dataset import hold_out
from spp_jax.data.formats.names import Format
from spp_jax.data.images.decoding import image_digest
from spp_jax.errors import InputError, require_choice, require_positive
from spp_jax.loading import load_network
from spp_jax.models import Network
from spp_jax.models.backbones.efficientnet import LITE0
from spp_jax.models.storage.saving import network_digest
from spp_jax.precision import Precision, matmul_precision
from spp_jax.progress import log
from spp_jax.settings import digest
from spp_jax.shapes import Float, Host, Int

Row = dict[str, Any]
# A row's features and view.
Key = tuple[str, str]
CHOSEN = "full, chosen scale"
_HELD_OUT = 0.3
# The pairs of splits to fit and to test on that share no image.
_OWN_SPLITS = ({"train", "val"}, {"train", "test"}, {"trainval", "test"})


@dataclass(frozen=True)
class Settings:
    data: str = "demo"
    """VOC 2007, another dataset with boxes, tfds:voc/2007, or demo."""
    backbone: str = LITE0
    """The name of a pretrained network, or a model from spp train."""
    out: Path = Path("runs/voc_classification.json")
    """The result file."""
    scales: tuple[int, ...] = (224, 300, 364, 392)
    """Short sides. The first is the baseline, and training images choose among all."""
    features: tuple[str, ...] = ()
    """Run only the rows with these features, such as pyramid. By default, all."""
    no_crop: bool = False
    """Leave out the rows on the centre crop."""
    resamples: int = 1000
    """Of the test images, for the bootstrap."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""
    precision: Precision | None = None
    """As in spp train."""


class Parts(NamedTuple):
    """C and the scale are chosen by fitting on `training` and scoring on `validation`."""

    training: Sequence[Example]
    validation: Sequence[Example]
    test: Sequence[Example]
    # Whether the test images are a split of the dataset's own.
    is_official: bool


def parts_of(dataset: Dataset) -> Parts:
    """Without a labelled test split, `val` takes its place, and validation comes out of `train`."""
    splits = {
        name
        for name, examples in dataset.splits.items()
        if any(len(example.annotated.labels) for example in examples)
    }
    if not any(pair <= splits for pair in _OWN_SPLITS):
        is_labelled = splits == set(dataset.splits)
        rest, test = hold_out(dataset.examples if is_labelled else dataset.for_fitting(), _HELD_OUT)
        return Parts(*hold_out(rest, _HELD_OUT), test, False)
    test = dataset.for_evaluation()
    if {"train", "val"} <= splits and test is not dataset.splits["val"]:
        return Parts(dataset.split("train"), dataset.split("val"), test, True)
    return Parts(*hold_out(dataset.for_fitting(), _HELD_OUT), test, True)


class Fitted(NamedTuple):
    """SVMs on one kind of features, at the C that validation chose."""

    scale: int
    c: float
    validation_map: float
    test_margins: Float[Host, "T K"]


def _fit(gram: Float[Host, "N N"], signs: Int[Host, "N K"], parts: Parts, scale: int) -> Fitted:
    ends = np.cumsum([len(parts.training), len(parts.validation)])
    training, validation, test = np.split(np.arange(len(signs)), ends)
    tried = {c: multi_label_map(gram, signs, training, validation, c) for c in svm.C_CHOICES}
    c = max(tried, key=tried.__getitem__)
    return Fitted(
        scale, c, tried[c], svm.held_out_margins(gram, signs, np.arange(ends[1]), test, c)
    )


def _specs(network: Network, view: View, scale: int) -> dict[str, FeatureSpec]:
    *plain, pyramids = (replace(spec, view=view, scale=scale) for spec in default_specs(network))
    return feature_rows(network, view, scale) | {
        "6x6": FeatureSpec(levels=(6,), view=view, scale=scale),
        "global max": FeatureSpec(levels=(1,), view=view, scale=scale),
        "global mean": FeatureSpec(levels=(1,), reduction="mean", view=view, scale=scale),
        "balanced pyramids": pyramids,
        **({"class and mean tokens": plain[0]} if plain else {}),
    }


def _fits(settings: Settings, dataset: Dataset, parts: Parts) -> Iterator[tuple[str, View, Fitted]]:
    """Each kind of features on the crop, then at each scale. Finished ones come from the cache."""
    network = load_network(settings.backbone).with_constant_mean()
    passes: list[tuple[View, int]] = [] if settings.no_crop else [("crop", settings.scales[0])]
    passes += [("full", scale) for scale in dict.fromkeys(settings.scales)]
    known = dict.fromkeys(name for each in passes for name in _specs(network, *each))
    for name in settings.features:
        require_choice("--features", name, known)
    examples = [*parts.training, *parts.validation, *parts.test]
    images, signs = (
        [each.image for each in examples],
        presence_signs(examples, len(dataset.classes)),
    )
    data = list(map(image_digest, images)), signs.tolist(), list(map(len, parts[:3]))
    store = ArrayCache.of("margins", network_digest(network), data, svm.C_CHOICES)
    for view, scale in passes:
        specs = _specs(network, view, scale)
        specs = {name: specs[name] for name in specs if name in (settings.features or known)}
        saved = {name: store.get(digest(spec)) for name, spec in specs.items()}
        grams = feature_grams(network, images, [specs[name] for name in specs if not saved[name]])
        for name, spec in specs.items():
            if not (arrays := saved[name]):
                fields = _fit(next(grams), signs, parts, scale)._asdict()
                arrays = {field: np.asarray(value) for field, value in fields.items()}
                store.put(digest(spec), arrays)
            c, validation_map = float(arrays["c"]), float(arrays["validation_map"])
            yield name, view, Fitted(scale, c, validation_map, arrays["test_margins"])


def _baselines(features: str, view: str) -> Iterator[tuple[str, Key]]:
    """The paper's claims about a row, and the row that each says it beats."""
    if view == CHOSEN:
        yield "the chosen scale against the first", (features, "full")
    if view == "full":
        yield "the full view against a crop", (features, "crop")
    for level in ("6x6", "global max") if (features, view) == ("pyramid", "full") else ():
        yield "the pyramid against one level", (level, view)


def claims(
    fits: Mapping[Key, Fitted], signs: Int[Host, "T K"], resamples: int
) -> dict[Key, list[Row]]:
    """Each row's gains in mAP, with 95% intervals from a paired bootstrap over the test images."""

    @cache
    def maps(key: Key) -> tuple[float, Float[Host, "R"]]:
        margins = fits[key].test_margins
        return mean_average_precision(margins, signs), bootstrapped_map(margins, signs, resamples)

    def compare(claim: str, key: Key, baseline: Key) -> Row:
        (new, new_resampled), (old, old_resampled) = maps(key), maps(baseline)
        interval = np.quantile(new_resampled - old_resampled, [0.025, 0.975]).tolist()
        return {"claim": claim, "against": baseline, "change": new - old, "interval": interval}

    return {
        key: [compare(claim, key, other) for claim, other in _baselines(*key) if other in fits]
        for key in fits
    }


def measure(settings: Settings) -> list[Row]:
    require_result_file(settings.out)
    require_positive(**{"--resamples": settings.resamples})
    if not settings.scales:
        raise InputError("--scales needs at least one short side")
    dataset = open_dataset(
        settings.data, "detection", format=settings.format, images=settings.images
    )
    parts = parts_of(dataset)
    if not all(any((~e.annotated.difficult).any() for e in part) for part in parts[:3]):
        raise InputError(f"{settings.data} has too few images with objects to fit, choose and test")
    signs = presence_signs(parts.test, len(dataset.classes))
    counts = {"fitted": len(parts.training) + len(parts.validation), "tested": len(parts.test)}
    fits: dict[Key, Fitted] = {}

    def written(compared: Mapping[Key, list[Row]]) -> list[Row]:
        results = [
            {"features": key[0], "view": key[1], "scale": fit.scale, "c": fit.c}
            | {"mAP": mean_average_precision(fit.test_margins, signs)}
            | {"validation_mAP": fit.validation_map, "claims": compared.get(key, [])}
            | {"official_splits": parts.is_official, "images": counts}
            for key, fit in fits.items()
        ]
        write_result(Path(settings.out), settings, results)
        return results

    by_scale: dict[str, list[Fitted]] = {}
    with matmul_precision(settings.precision):
        for name, view, fit in _fits(settings, dataset, parts):
            score = percent(fit.validation_map)
            log.info("%s, %s at %d: validation mAP %s", name, view, fit.scale, score)
            fits.setdefault((name, view), fit)
            if view == "full":
                by_scale.setdefault(name, []).append(fit)
                if len(by_scale[name]) == len(set(settings.scales)):
                    fits[name, CHOSEN] = max(by_scale[name], key=lambda each: each.validation_map)
            written({})
    return written(claims(fits, signs, settings.resamples))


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
    if counts := results[0].get("images"):
        note += f" Ours is fitted on {counts['fitted']} images and tested on {counts['tested']}."
    if not results[0]["official_splits"]:
        note += (
            " This dataset lacks splits to fit and to test on, so it was cut at random: ours is a "
            "check of the code, not a result."
        )
    ours_title = f"ours: {short_name(settings.data)}, {short_name(settings.backbone)}"
    columns = ["features", "view", f"paper: VOC 2007, {PAPER_NETWORKS}", ours_title, "our scale"]
    return Table("Tables 6 and 8: 11-point mAP (%)", columns, rows, note)


def claims_table(settings: Settings, results: list[Row]) -> Table:
    rows = [
        [
            each["claim"],
            f"{row['features']} at {row['scale']}",
            ", ".join(each["against"]),
            *change_cells(each),
        ]
        for row in results
        for each in row.get("claims", [])
    ]
    columns = ["claim", "features", "against", *CHANGE_COLUMNS]
    note = (
        f"The intervals are from {settings.resamples} paired resamples of the test images, each "
        "for its own row alone. C and the scale were chosen on training images."
    )
    return Table("Change in mAP (points)", columns, sorted(rows, key=lambda row: row[0]), note)


def main(settings: Settings) -> None:
    """Compare layers, views and scales. No test image has a say in choosing C or the scale."""
    results = measure(settings)
    print_tables(table(settings, results), claims_table(settings, results))


if __name__ == "__main__":
    sys.exit(run(main, None))
