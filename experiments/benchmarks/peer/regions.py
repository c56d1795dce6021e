"""Our region pooling in PyTorch: a table of maxima, and coarse levels derived from fine ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from experiments.benchmarks.peer.threads import in_turn

_CHUNK_VALUES = 2**20


def pyramid(read: Callable[[int], Tensor], levels: Sequence[int]) -> list[Tensor]:
    """Each level as `[R, bins, C]`, finest first. `read` gives `[R, C, n, n]` where it must."""
    found: dict[int, Tensor] = {}
    for level in levels:
        finer = min((n for n in found if n % level == 0), default=None)
        found[level] = functional.max_pool2d(found[finer], finer // level) if finer else read(level)
    return [each.permute(0, 2, 3, 1).flatten(1, 2) for each in found.values()]


def _table(cells: Tensor, radix: Sequence[int], depth: Sequence[int]) -> Tensor:
    """At levels (i, j), the maximum of `radix[0] ** i` by `radix[1] ** j` cells."""
    table = cells.new_empty(*depth, *cells.shape)
    table[0, 0] = cells
    for i, j in list(np.ndindex(*depth))[1:]:
        axis, level, source = (1, j, table[i, j - 1]) if j else (0, i, table[i - 1, j])
        step = radix[axis] ** (level - 1)
        length = cells.shape[axis] - step * (radix[axis] - 1)
        first, *others = (source.narrow(axis, n * step, length) for n in range(radix[axis]))
        for other in others:
            first = torch.maximum(first, other, out=table[i, j].narrow(axis, 0, length))
    return table.view(-1, cells.shape[2])


def _runs(starts: np.ndarray, ends: np.ndarray, count: int, radix: int) -> list[np.ndarray]:
    """Each bin's level `[R, count]`, and the starts of the runs that cover it."""
    index, length = np.arange(count), (ends - starts)[:, None]
    low, high = index * length // count, -(-(index + 1) * length // count)
    level = np.searchsorted(radix ** np.arange(1, 12), high - low)
    run, turns = radix**level, np.arange(radix)[:, None, None]
    return [level, starts[:, None] + np.minimum(low + turns * run, high - run)]


def pool_windows(
    cells: Tensor,
    windows: np.ndarray,
    levels: Sequence[int],
    shallow: bool = False,
    schedule: Callable[..., object] = in_turn,
) -> Tensor:
    """`[H, W, C]` to `[R, bins * C]`. A shallow table suits a few windows."""
    height, width, channels = cells.shape
    direct = [n for n in levels if not any(m > n and m % n == 0 for m in levels)]
    longest = (-(-side // min(direct)) + 1 for side in (height, width))
    radix = [max(2, math.isqrt(each - 1) + 1) if shallow else 2 for each in longest]
    x0, y0, x1, y1 = windows.T
    runs = {n: _runs(y0, y1, n, radix[0]) + _runs(x0, x1, n, radix[1]) for n in direct}
    depth = [1 + max(int(each[part].max()) for each in runs.values()) for part in (0, 2)]
    table, lookups = _table(cells, radix, depth), {}
    for n, (row_level, ys, col_level, xs) in runs.items():
        down, across = (row_level * depth[1] * height + ys) * width, col_level * height * width + xs
        rows = down[:, None, :, :, None] + across[None, :, :, None, :]
        lookups[n] = torch.from_numpy(rows).flatten(0, 1)
    pooled = cells.new_empty(len(windows), sum(n * n for n in levels), channels)
    chunk = max(1, _CHUNK_VALUES // pooled[0].numel())

    @torch.inference_mode()
    def fill(start: int) -> None:
        def read(n: int) -> Tensor:
            first, *others = lookups[n][:, start : start + chunk].flatten(1)
            best = table.index_select(0, first)
            found = torch.empty_like(best)
            for index in others:
                torch.maximum(best, torch.index_select(table, 0, index, out=found), out=best)
            return best.view(-1, n, n, channels).permute(0, 3, 1, 2)

        torch.cat(pyramid(read, levels), dim=1, out=pooled[start : start + chunk])

    schedule(fill, range(0, len(windows), chunk))
    return pooled.flatten(1)
