import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spp_jax import InputError
from spp_jax.ops.align import align_regions
from tests.samples import noise

CELLS = noise(6, 9, 3)
# Inside, the whole map, overhanging each side, thinner than a cell, a point, and wholly outside.
WINDOWS = np.array(
    [
        [1.3, 0.7, 6.1, 4.9],
        [0, 0, 9, 6],
        [-2.4, -1.3, 3.3, 2.1],
        [6.2, 3.1, 12.3, 8.7],
        [4.1, 2.2, 4.4, 2.3],
        [3.3, 3.3, 3.3, 3.3],
        [20, 20, 30, 30],
    ],
    np.float32,
)


def sample(cells, y, x):
    height, width, _ = cells.shape
    if not (-1 <= y <= height and -1 <= x <= width):
        return 0 * cells[0, 0]
    y, x = min(max(y, 0), height - 1), min(max(x, 0), width - 1)
    return sum(
        (1 - abs(y - row)) * (1 - abs(x - col)) * cells[row, col]
        for row in {math.floor(y), math.ceil(y)}
        for col in {math.floor(x), math.ceil(x)}
    )


def naive(cells, window, rows, cols, samples):
    x0, y0, x1, y1 = window.astype(float) - 0.5
    ys = y0 + (np.arange(rows * samples) + 0.5) * (y1 - y0) / (rows * samples)
    xs = x0 + (np.arange(cols * samples) + 0.5) * (x1 - x0) / (cols * samples)
    grid = np.array([[sample(cells, y, x) for x in xs] for y in ys])
    return grid.reshape(rows, samples, cols, samples, -1).mean(axis=(1, 3)).ravel()


@pytest.mark.parametrize("samples", [1, 3])
def test_levels_are_laid_out_as_plain_loops_give_them(samples):
    grids = [(2, 3), (1, 1)]
    expected = [np.concatenate([naive(CELLS, w, *g, samples) for g in grids]) for w in WINDOWS]
    assert_allclose(align_regions(CELLS, WINDOWS, grids, samples), expected, atol=1e-5)


def test_values_and_gradients_are_torchvisions():
    with np.load(Path(__file__).parents[1] / "fixtures" / "pytorch" / "roi_align.npz") as saved:
        values, pull_back = jax.vjp(align_regions, saved["cells"], saved["windows"])
        of_cells, of_windows = pull_back(saved["cotangent"])
        assert_allclose(values, saved["values"], atol=1e-5)
        assert_allclose(of_cells, saved["gradient"], atol=1e-4)
    assert not of_windows.any()


def test_a_batch_keeps_its_dtype_and_traced_bad_windows_give_zeros():
    windows = np.array([[WINDOWS[0], [np.nan, 0, 1, 1], [5, 1, 2, 3], [0, 0, np.inf, 1]]])
    run = jax.vmap(lambda cells, windows: align_regions(cells, windows, [1], 1))
    (pooled,) = run(CELLS[None].astype(jnp.bfloat16), windows)
    assert pooled.dtype == jnp.bfloat16 and not pooled[1:].any()
    assert_allclose(np.float32(pooled[0]), naive(CELLS, WINDOWS[0], 1, 1, 1), atol=0.03)
    assert align_regions(CELLS, []).shape == (0, 49 * 3)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ((CELLS, [[3, 0, 1, 1]]), "inverted"),
        ((CELLS, [[np.nan, 0, 1, 1]]), "not finite"),
        ((CELLS, [0, 0, 1, 1]), r"\[R, 4\]"),
        ((CELLS[None], WINDOWS), "one .* map"),
        ((CELLS, WINDOWS, [2], 0), "samples"),
    ],
)
def test_wrong_arguments_are_named(arguments, named):
    with pytest.raises(InputError, match=named):
        align_regions(*arguments)
