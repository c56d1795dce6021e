"""Training curves and precision-recall curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spp_jax.metrics.average_precision import METRIC_NAMES, Curve, Metric
from spp_jax.viz.figures import plain
from spp_jax.viz.fonts import font_families, legible_names


def training_curves(history: Sequence[Mapping[str, float]], title: str) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    loss, error, rate = figure.subplots(1, 3)
    column = {key: [row[key] for row in history] for key in history[0]}
    loss.plot(column["epoch"], column["loss"], color="0.7", zorder=1)
    sizes = sorted(set(column["size"]), reverse=True)
    groups = [[size] for size in sizes] if len(sizes) <= 4 else [sizes]
    for group in groups:
        rows = [row for row in history if row["size"] in group]
        name = f"size {group[0]}" if len(group) == 1 else f"sizes {group[-1]} to {group[0]}"
        loss.scatter([row["epoch"] for row in rows], [row["loss"] for row in rows], 18, label=name)
    for k in (1, 5):
        percent = [100 * value for value in column[f"top{k}_error"]]
        error.plot(column["epoch"], percent, marker=".", label=f"top-{k}")
    rate.semilogy(column["epoch"], column["learning_rate"], marker=".")
    titles = ("Training loss", "Validation error (%)", "Learning rate, mean over the epoch")
    for axes, name in zip((loss, error, rate), titles, strict=True):
        axes.set(title=name, xlabel="epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    error.set_ylim(bottom=0)
    loss.legend()
    error.legend()
    figure.suptitle(plain(title), fontfamily=font_families(plain(title)))
    return figure


def precision_recall(curves: Mapping[str, Curve], metric: Metric) -> Figure:
    columns = min(len(curves), 5)
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(max(2.7 * columns, 5), 2.5 * rows + 0.7), layout="constrained")
    named = zip(legible_names(list(curves)), curves.values(), strict=True)
    for place, (name, curve) in enumerate(named, start=1):
        axes = figure.add_subplot(rows, columns, place)
        axes.plot([0, *curve.recall], [*curve.precision[:1].tolist(), *curve.precision] or [0])
        title = f"{plain(name)}: AP {curve.average_precision(metric):.3f}"
        axes.set_title(title, fontfamily=font_families(title))
        axes.set(xlim=(0, 1.02), ylim=(0, 1.03))
        axes.grid(alpha=0.3)
    figure.supxlabel("recall")
    figure.supylabel("precision")
    figure.suptitle(f"AP is at IoU 0.5, {METRIC_NAMES[metric]}")
    return figure
