"""Choosing the integers that stand for activations and for weights."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spp_jax.export.int8.observing import Observed
from spp_jax.shapes import Float, Host, Int

_TOP_CODE = 255
# On x86 without VNNI, two products are summed in 16 bits, which larger weights would overflow.
# Depthwise kernels do not take that path.
DENSE_LIMIT, DEPTHWISE_LIMIT = 64, 127
# The same holds of the unsigned factor, where the signed one has all of its range.
SHARE_LIMIT = 127
_MOST_RATIO = 64.0
# Shares of the range that was seen. Clipping rare values leaves finer steps for the rest.
_RANGE_SHARES = np.geomspace(1, 0.25, 9)
# Above 2, since the large values are those that tell most.
_ERROR_POWER = 3
_SAMPLED_FOR_RANGE = 2**15
_DAMPING, _MOST_CORRELATED = 0.01, 2048


class Grid(NamedTuple):
    """A value `x` in channel `c` has the code `round(x * gains[c] / step) + zero`."""

    step: float
    zero: int
    gains: Float[Host, "#C"]

    def rounded(self, rows: Float[Host, "N C"]) -> Float[Host, "N C"]:
        steps = (self.step / self.gains).astype(np.float32)
        return np.clip(np.rint(rows / steps), -self.zero, _TOP_CODE - self.zero) * steps


def even_gains(seen: Observed) -> Float[Host, "C"]:
    """Gains that bring quiet channels halfway to the loudest, in ratio. The weights undo them."""
    reach = np.maximum(-seen.low, seen.high).astype(float) + 1e-30
    return np.sqrt(np.minimum(reach.max() / reach, _MOST_RATIO))


def best_grid(seen: Observed, gains: Float[Host, "#C"], ceiling: float = math.inf) -> Grid:
    """No code stands for more than `ceiling`, so that rounding does a ReLU6's work."""
    low, high = min((seen.low * gains).min(), 0), min(max((seen.high * gains).max(), 0), ceiling)
    rows = seen.rows[:: -(-seen.rows.size // _SAMPLED_FOR_RANGE)]
    if high == low:
        return Grid(min(1, ceiling) / _TOP_CODE, 0, gains)
    zero = round(_TOP_CODE * -low / (high - low))
    grids = [Grid(share * (high - low) / _TOP_CODE, zero, gains) for share in _RANGE_SHARES]
    return min(grids, key=lambda grid: (np.abs(grid.rounded(rows) - rows) ** _ERROR_POWER).sum())


def rounded_weights(
    kernel: Float[Host, "O I taps"],
    steps: Float[Host, "O"],
    limit: int,
    inputs: Float[Host, "N I"] | None,
) -> Int[Host, "O I taps"]:
    """Given a sample of `inputs`, each channel's rounding error is made up for by those not yet
    rounded, as far as they vary with it (GPTQ; Frantar et al., 2023).
    """
    scaled, channels = kernel / steps[:, None, None].astype(np.float32), kernel.shape[1]
    if (
        inputs is None
        or channels > min(_MOST_CORRELATED, 2 * len(inputs))
        or not inputs.std(0).any()
    ):
        return np.rint(scaled).astype(np.int8)
    centred = inputs - inputs.mean(axis=0)
    spread = (centred.T @ centred).astype(float)
    # With few samples for each channel, much of what seems to vary together is chance.
    spread += np.diag(
        channels / len(inputs) * spread.diagonal() + _DAMPING * spread.diagonal().mean()
    )
    factor = np.linalg.cholesky(np.linalg.inv(spread))
    factor = (factor / factor.diagonal()).astype(np.float32)
    columns = np.ascontiguousarray(scaled.swapaxes(0, 1).reshape(channels, -1), np.float32)
    errors = np.empty_like(columns)
    for channel in range(channels):
        wanted = columns[channel] - factor[channel, :channel] @ errors[:channel]
        columns[channel] = np.clip(np.rint(wanted), -limit, limit)
        errors[channel] = wanted - columns[channel]
    return columns.reshape(channels, len(kernel), -1).swapaxes(0, 1).astype(np.int8)
