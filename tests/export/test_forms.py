import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spp_jax import nms, nms_per_class, pool, pool_regions
from spp_jax.detect.learned.edges import mix_cells
from spp_jax.export.forms.suppression import SUPPRESSION_ROUNDS
from tests import naive
from tests.samples import noise, random_boxes


@pytest.mark.parametrize(
    ("size", "levels", "count"),
    [((28, 28), (3, 2, 1), 40), ((9, 40), (6, (1, 2)), 300), ((1, 2), (2, 1), 3)],
)
def test_region_pooling_is_exact(size, levels, count, graph_of, runner):
    features, windows = noise(*size, 5), random_boxes(count, size[1], size[0])
    windows[:2] = (0, 0, size[1], size[0]), (1, 0, 1, 1)
    run = runner(graph_of(lambda x: pool_regions(features, x, levels), windows.shape))
    found = run(windows)
    assert not found[1].any()
    for row, (x0, y0, x1, y1) in zip(np.delete(found, 1, 0), np.delete(windows, 1, 0), strict=True):
        np.testing.assert_array_equal(row, naive.pool(features[y0:y1, x0:x1], levels))


@pytest.mark.parametrize("reduction", ["max", "mean"])
def test_pyramid_pooling(reduction, graph_of, runner):
    maps, levels = noise(2, 7, 5, 3), (6, 3, (1, 2), 1)
    found = runner(graph_of(lambda x: pool(x, levels, reduction=reduction), maps.shape))(maps)
    np.testing.assert_allclose(found, [naive.pool(x, levels, reduction) for x in maps], atol=1e-6)


@pytest.mark.parametrize("size", [(5, 7), (7, 5)])
def test_sampling_mixes_rows_and_columns(size, graph_of, runner):
    cells, down, across = noise(*size, 3), noise(19, 12, size[0]), noise(19, 12, size[1], seed=1)
    found = runner(graph_of(lambda x: mix_cells(x, down, across), cells.shape))(cells)
    wanted = np.einsum("hwc,ryh,rxw->ryxc", cells, down, across)
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("count", [80, 601])
def test_suppression_keeps_what_the_greedy_loop_does(count, graph_of, runner):
    def kept(rows):
        labels = rows[:, 5].astype(jnp.int32)
        return nms_per_class(rows[:, :4], rows[:, 4], labels, 0.4, max_output=count + 10)[0]

    run = runner(graph_of(kept, (count, 6)))
    for seed in range(8):
        # Rounded, so that many scores tie.
        scores, labels = noise(count, seed=seed).round(1), noise(count, seed=seed + 9) > 0
        boxes = random_boxes(count, 50, 50, seed) + noise(count, 4) / 9
        rows = np.column_stack([boxes, scores, labels])
        rows[0, 4], rows[1, 4], rows[2, 0] = -np.inf, np.nan, np.inf
        np.testing.assert_array_equal(run(rows), jax.jit(kept)(rows.astype(np.float32)))


def test_suppression_settles_a_chain_as_long_as_its_rounds(graph_of, runner):
    count = SUPPRESSION_ROUNDS + 1
    boxes = np.array([[x, 0, x + 4, 1] for x in range(count)])
    run = runner(graph_of(lambda x: nms(x, -np.arange(count), 0.5)[0], boxes.shape))
    assert [index for index in run(boxes) if index >= 0] == list(range(0, count, 2))


def test_exporting_leaves_no_trace_in_jits_cache(graph_of):
    function = jax.jit(lambda x: nms(x, x[:, 0])[0])
    assert "while" in str(jax.make_jaxpr(function)(noise(5, 4)))
    graph_of(function, (5, 4))
    assert "while" in str(jax.make_jaxpr(function)(noise(5, 4)))
