import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spp_jax import InputError, nms, pool, pool_regions
from spp_jax.ops import regions
from spp_jax.ops.shallow_table import ShallowTable
from tests import naive
from tests.samples import noise, random_boxes

REDUCTIONS = pytest.mark.parametrize("reduction", ["max", "mean"])


def sliced(features, windows, *options):
    return [naive.pool(features[y0:y1, x0:x1], *options) for x0, y0, x1, y1 in windows]


@REDUCTIONS
@pytest.mark.parametrize(
    ("size", "levels"), [((43, 59), (6, 3, 2, 1)), ((1, 1), (2,)), ((17, 33), (1, (5, 2), 3))]
)
def test_equals_pooling_each_slice(reduction, size, levels):
    features = noise(*size, 3) - 2
    features[size[0] // 2, size[1] // 2, 0] = np.nan
    windows = np.concatenate([random_boxes(150, *size[::-1]), [[0, 0, *size[::-1]], [0, 0, 1, 1]]])
    pooled = jax.jit(partial(pool_regions, levels=levels, reduction=reduction))(features, windows)
    tolerance = 1e-5 if reduction == "mean" else 0
    assert_allclose(pooled, sliced(features, windows, levels, reduction), rtol=0, atol=tolerance)


def test_a_shallow_table_answers_every_bin_that_it_covers():
    features, table = noise(9, 11, 2), ShallowTable.covering((9, 11), (9, 11))
    features[4, 5, 0] = np.nan
    rows, cols = (np.triu_indices(side + 1, 1) for side in table.size)

    @jax.jit
    def every_bin(cells):
        edges = ([jnp.asarray(edge[None]) for edge in axis] for axis in (rows, cols))
        return table.read(table.build(cells), *edges).values

    expected = [
        features[y0:y1, x0:x1].max(axis=(0, 1))
        for y0, y1 in zip(*rows, strict=True)
        for x0, x1 in zip(*cols, strict=True)
    ]
    assert_array_equal(every_bin(features.reshape(-1, 2)), expected)


def test_is_bit_equal_to_pool_in_bfloat16():
    features = jnp.asarray(noise(12, 15, 4), jnp.bfloat16)
    pooled = pool_regions(features, [[2, 1, 13, 9]])
    assert pooled.dtype == jnp.bfloat16
    assert_array_equal(pooled[0], pool(features[1:9, 2:13]))


@REDUCTIONS
def test_gradient_under_vmap_with_the_work_cut_into_blocks(reduction, monkeypatch):
    monkeypatch.setattr(regions, "TABLE_VALUES", 3000)
    monkeypatch.setattr(regions, "CHUNK_VALUES", 70)
    maps, windows = noise(2, 9, 14, 5).round(), random_boxes(22, 14, 9).reshape(2, 11, 4)
    cotangents, levels = noise(2, 11, 25, seed=1), (2, 1)

    def loss(features, windows, cotangent):
        return (pool_regions(features, windows, levels, reduction=reduction) * cotangent).sum()

    expected = np.zeros_like(maps)
    for b, r in np.ndindex(2, 11):
        x0, y0, x1, y1 = windows[b, r]
        part = maps[b, y0:y1, x0:x1]
        expected[b, y0:y1, x0:x1] += naive.pool_gradient(part, cotangents[b, r], levels, reduction)
    assert_allclose(
        jax.jit(jax.vmap(jax.grad(loss)))(maps, windows, cotangents), expected, atol=1e-5
    )


def test_torchvision_convention_against_its_algorithm_written_out():
    features, count = noise(20, 70, 2), 7
    windows = [[0, 0, 57, 9], [3, 2, 65, 20], [60, 15, 80, 30], [-4, -3, 2, 5], [5, 5, 6, 6]]

    def cells(start, end, index, limit):
        step = np.float32(end - start) / np.float32(count)
        edges = math.floor(np.float32(index) * step), math.ceil(np.float32(index + 1) * step)
        return slice(*(min(max(start + edge, 0), limit) for edge in edges))

    parts = [
        features[cells(y0, y1, i, 20), cells(x0, x1, j, 70)]
        for x0, y0, x1, y1 in windows
        for i, j in np.ndindex(count, count)
    ]
    expected = [part.max(axis=(0, 1)) if part.size else [0, 0] for part in parts]
    pooled = pool_regions(features, windows, [count], convention="torchvision")
    assert_array_equal(pooled.reshape(-1, 2), expected)


WRONG = {
    "empty": [2, 2, 2, 4],
    "inverted": [4, 4, 1, 1],
    "outside": [7, 0, 9, 3],
    "finite": [0, 0, np.nan, 3],
}


@pytest.mark.parametrize("cause", WRONG)
def test_a_concrete_wrong_window_is_quoted(cause):
    with pytest.raises(InputError, match=rf"windows\[1\] = \({WRONG[cause][0]}.*{cause}"):
        pool_regions(noise(5, 6, 1), [[0, 0, 1, 1], WRONG[cause]])


@REDUCTIONS
def test_traced_wrong_windows_are_clipped_or_give_zeros(reduction):
    features, windows = noise(5, 6, 1), np.array([*WRONG.values(), [-9, 3, 1e12, 99]], np.float32)
    run = partial(pool_regions, levels=[2], reduction=reduction)
    pooled, backward = jax.vjp(lambda x: jax.jit(run)(x, windows), features)
    assert not pooled[:4].any()
    assert_allclose(pooled[4], naive.pool(features[3:], [2], reduction), atol=1e-6)
    assert not backward(jnp.ones_like(pooled))[0][:3].any()


def test_no_windows():
    assert pool_regions(noise(5, 6, 2), []).shape == (0, 100)


def test_working_memory_is_bounded():
    shapes = (
        jax.ShapeDtypeStruct((75, 200, 512), "float32"),
        jax.ShapeDtypeStruct((20_000, 4), "int32"),
    )
    assert jax.jit(pool_regions).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 4e8


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_operators_lower_for_accelerators_without_the_cpu_paths(platform):
    def work(features, windows):
        kept, _ = nms(windows, windows[:, 0])
        return pool_regions(features, windows[kept]).sum() + pool(features).sum()

    exported = jax.export.export(jax.jit(jax.grad(work)), platforms=[platform])
    assert (
        "optimization_barrier" not in exported(noise(9, 9, 8), random_boxes(5, 9, 9)).mlir_module()
    )
