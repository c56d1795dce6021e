"""How a detector's fitting went."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from spp_jax.shapes import Float, Host

_POINTS = 50


def fitting_curves(
    losses: Mapping[str, Float[Host, "steps"]],
    scores: Sequence[tuple[float, float]],
    epochs: int,
    final_score: float | None = None,
    tuned_from: int | None = None,
) -> Figure:
    """The AP50 by epoch, then each loss, averaged over a fiftieth of the steps.

    `scores` are on the images set aside to calibrate, and `final_score` on those of --hold-out.
    """
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    held, trained = figure.subplots(1, 2)
    if scores:
        label = "first stage, on training images set aside at first"
        held.plot(*zip(*scores, strict=True), "o-", color="tab:red", clip_on=False, label=label)
    if final_score is not None:
        label = "finished detector, on the --hold-out images"
        held.plot(epochs, final_score, "k*", markersize=12, clip_on=False, label=label)
    if held.lines:
        held.legend()
    else:
        held.text(epochs / 2, 0.5, "too few images to hold any out", ha="center")
    held.set(title="AP50 on held-out images", ylim=(0, 1))
    for name, values in losses.items():
        runs = np.array_split(np.arange(len(values)), min(len(values), _POINTS))
        ends = [epochs * (run[-1] + 1) / len(values) for run in runs]
        trained.plot(ends, [values[run].mean() for run in runs], marker=".", label=name)
    if tuned_from is not None:
        trained.axvspan(tuned_from, epochs, color="0.92", label="the backbone trains too")
    trained.set(title="Losses on the training images", ylim=(0, None))
    trained.legend()
    for axes in (held, trained):
        axes.set(xlabel="epoch", xlim=(0, epochs))
        axes.grid(alpha=0.3)
    return figure
