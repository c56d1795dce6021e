"""Our results drawn beside the paper's. Each legend says whose data and backbone it shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments import architectures, caltech101, voc_adapted, voc_classification, voc_detection
from experiments.support import paper_figures
from experiments.support.report import short_name
from spp_jax.viz.figures import plain

_OURS, _THEIRS = ("#1f6fb4", "#5fb3e8"), ("#707070", "#b5b5b5")
_BASE_SCALE = 224
# Percentages by row, for each entry of the legend.
Series = Mapping[str, Mapping[str, float]]


def _rows(title: str, labels: Sequence[str], row_height: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.5, 1.6 + row_height * len(labels)), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(len(labels)), list(map(plain, labels)))
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)
    axes.set_axisbelow(True)
    figure.suptitle(plain(title))
    return figure, axes


def bars(title: str, ours: Series, theirs: Series) -> Figure:
    """A group of bars for each row that we ran."""
    labels = list(dict.fromkeys(label for values in ours.values() for label in values))
    series = [*zip(ours.items(), _OURS, strict=False), *zip(theirs.items(), _THEIRS, strict=False)]
    groups = [[each for each in series if label in each[0][1]] for label in labels]
    most = max(map(len, groups))
    figure, axes = _rows(title, labels, 0.1 + 0.15 * most)
    legend, height = {}, 0.8 / most
    for row, (label, group) in enumerate(zip(labels, groups, strict=True)):
        for place, ((name, values), colour) in enumerate(group):
            y = row + (place - (len(group) - 1) / 2) * height
            bar = axes.barh(y, values[label], height, color=colour)
            legend[plain(name)] = bar.patches[0]
            axes.bar_label(bar, fmt="%.1f", padding=3, fontsize=8)
    axes.margins(x=0.08)
    figure.legend(legend.values(), list(legend), loc="outside lower center", frameon=False)
    return figure


def intervals(
    title: str,
    changes: Mapping[str, Mapping[str, Any]],
    theirs: Mapping[str, float] | None = None,
    score: str = "mAP",
) -> Figure:
    """Each change in points, with its 95% interval, and the paper's where it has one."""
    figure, axes = _rows(title, list(changes), 0.28)
    ends = 100 * np.array([each["interval"] for each in changes.values()])
    axes.hlines(range(len(changes)), *ends.T, color=_OURS[0])
    points = [100 * each["change"] for each in changes.values()]
    axes.plot(points, range(len(changes)), "o", color=_OURS[0], label="ours")
    if theirs:
        rows = [list(changes).index(label) for label in theirs]
        axes.plot(list(theirs.values()), rows, "D", color=_THEIRS[0], label="paper: ZF-5")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel(f"change in {score} (points), with its 95% interval")
    return figure


def _reported(figures: Mapping[str, float], pairs: Mapping[str, Sequence[str]]) -> dict[str, float]:
    """The paper's change from the second row of each pair to the first, where it has both."""
    known = {label: pair for label, pair in pairs.items() if set(pair) <= set(figures)}
    return {label: figures[new] - figures[old] for label, (new, old) in known.items()}


def _named(figures: Mapping[Any, float]) -> dict[str, float]:
    return {", ".join(key): value for key, value in figures.items()}


def _ours(data: str, backbone: str, counts: Mapping[str, int]) -> str:
    sizes = "fitted on {fitted} images and tested on {tested}".format(**counts)
    return f"ours: {short_name(backbone)}, {short_name(data)}, {sizes}"


def training_figure(settings: architectures.Settings, runs: Sequence[architectures.Run]) -> Figure:
    backbone, errors = settings.backbones[0], dict[str, list[float]]()
    for run in (each for each in runs if each["backbone"] == backbone):
        for views in (each for each in settings.views if each in run["errors"]):
            label = f"{run['variant']}, {views}"
            errors.setdefault(label, []).append(100 * run["errors"][views]["top1_error"])
    theirs = {k[1:]: v[0] for k, v in paper_figures.IMAGENET.items() if k[0] == backbone and v[0]}
    name = f"ours: {backbone} at width {runs[0]['width']:g}, {short_name(settings.data)}"
    return bars(
        "Top-1 error (%)",
        {f"{name}, {runs[0]['epochs']} epochs": {k: float(np.mean(v)) for k, v in errors.items()}},
        {f"paper: {backbone}, ImageNet": _named(theirs)},
    )


def training_claims(settings: architectures.Settings, runs: Sequence[architectures.Run]) -> Figure:
    backbone = settings.backbones[0]
    found = architectures.changes(settings, runs, backbone)
    ours = {name: change for name, change in found.items() if "interval" in change}
    theirs = {name: change["paper"] for name, change in ours.items() if change["paper"]}
    title = (
        f"The paper's claims about training: {short_name(backbone)}, {short_name(settings.data)}"
    )
    return intervals(title, ours, theirs, "top-1 error")


def caltech_figure(settings: caltech101.Settings, results: Sequence[caltech101.Row]) -> Figure:
    ours = {(r["features"], r["view"]): 100 * float(np.mean(r["per_class"])) for r in results}
    return bars(
        "Tables 7 and 8: accuracy per class (%)",
        {f"ours: {short_name(settings.backbone)}, {short_name(settings.data)}": _named(ours)},
        {
            "paper: ZF-5, all of Caltech101": _named(paper_figures.CALTECH101),
            "paper: Overfeat-7, all of Caltech101": _named(paper_figures.CALTECH101_OVERFEAT7),
        },
    )


def classification_figure(
    *runs: tuple[voc_classification.Settings, Sequence[voc_classification.Row]],
) -> Figure:
    """Of one or two backbones. The last row has the best of each, ours chosen by validation."""

    def with_best(rows: Sequence[voc_classification.Row]) -> dict[str, float]:
        best = max(rows, key=lambda row: row["validation_mAP"])
        # A full view at another scale would pass for the paper's.
        shown = [row for row in rows if row["view"] != "full" or row["scale"] == _BASE_SCALE]
        maps = _named({(row["features"], row["view"]): 100 * row["mAP"] for row in shown})
        return maps | {"best": 100 * best["mAP"]}

    theirs = {
        "ZF-5": paper_figures.VOC_CLASSIFICATION,
        "Overfeat-7": paper_figures.VOC_CLASSIFICATION_OVERFEAT7,
    }
    return bars(
        "Tables 6 and 8: 11-point mAP (%)",
        {_ours(s.data, s.backbone, rows[0]["images"]): with_best(rows) for s, rows in runs},
        {
            f"paper: {name}, VOC 2007 trainval to test": _named(maps) | {"best": max(maps.values())}
            for name, maps in theirs.items()
        },
    )


def classification_claims(results: Sequence[voc_classification.Row]) -> Figure:
    changes = {
        f"{row['features']}, {row['view']} against {', '.join(each['against'])}": each
        for row in sorted(results, key=lambda row: row["view"])
        for each in row["claims"]
    }
    pairs = {label: label.split(" against ") for label in changes}
    theirs = _reported(_named(paper_figures.VOC_CLASSIFICATION), pairs)
    return intervals("The paper's claims about classification", changes, theirs)


_DETECTION = _named(paper_figures.DETECTION) | paper_figures.DETECTION_COMBINATION


def detection_claims(results: voc_detection.Results) -> Figure:
    pairs = {label: (each["row"], each["against"]) for label, each in results["claims"].items()}
    theirs = _reported(_DETECTION, pairs)
    return intervals("The paper's claims about detection", results["claims"], theirs)


def detection_figure(settings: voc_detection.Settings, results: voc_detection.Results) -> Figure:
    ours = {name: 100 * scores["mAP"] for name, scores in results["scores"].items()}
    name = _ours(settings.data, settings.backbones[0], results["images"])
    if "model 2" in ours:
        name += f"; model 2: {short_name(settings.backbones[1])}"
    return bars(
        "Tables 9 to 12: 11-point mAP (%)",
        {name: ours},
        {"paper: ZF-5, VOC 2007, fitted on 5011 images and tested on 4952": _DETECTION},
    )


def adapted_claims(results: voc_adapted.Results) -> Figure:
    changes = {each["claim"]: each for each in results["claims"].values()}
    theirs = {claim.name: claim.in_paper for claim in voc_adapted.CLAIMS if claim.name in changes}
    return intervals("The paper's claims about detection, on a pretrained network", changes, theirs)
