import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spp_jax import InputError, adaptive_pool, pool
from spp_jax.ops.bins import as_grids
from spp_jax.ops.pyramid import masked_pyramid
from tests import naive
from tests.samples import noise

REDUCTIONS = pytest.mark.parametrize("reduction", ["max", "mean"])


def test_importing_loads_only_jax_and_numpy():
    code = "import sys; from spp_jax import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"flax", "optax", "orbax", "PIL", "sklearn", "rich", "jaxtyping"} & set(loaded)


@REDUCTIONS
def test_every_size_from_1_to_64_in_one_padded_program(reduction, compilations):
    features = noise(64, 64, 1) - 3
    run = jax.jit(lambda maps, sizes: pool(maps, reduction=reduction, sizes=sizes))
    for height in range(1, 65):
        sizes = np.array([(height, width) for width in range(1, 65)])
        padded = np.full((64, 64, 64, 1), np.nan, np.float32)
        for target, (h, w) in zip(padded, sizes, strict=True):
            target[:h, :w] = features[:h, :w]
        expected = [naive.pool(features[:h, :w], reduction=reduction) for h, w in sizes]
        assert_allclose(run(padded, sizes), expected, rtol=1e-5 if reduction == "mean" else 0)
    assert len(compilations) == 1


def test_every_size_from_1_to_64_unpadded():
    for size in range(1, 65):
        features = noise(size, 65 - size, 2, seed=size)
        assert_array_equal(pool(features, (6, 3)), naive.pool(features, (6, 3)))


@settings(max_examples=12)
@given(
    st.lists(st.integers(1, 3), max_size=2),
    st.tuples(st.integers(1, 20), st.integers(1, 20), st.integers(1, 4)),
    st.lists(
        st.integers(1, 7) | st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=1, max_size=3
    ),
    st.sampled_from(["max", "mean"]),
)
def test_any_batch_shape_and_pyramid(batch, shape, levels, reduction):
    features = noise(*batch, *shape)
    pooled = np.asarray(pool(features, levels, reduction=reduction))
    for index in np.ndindex(*batch):
        assert_allclose(pooled[index], naive.pool(features[index], levels, reduction), atol=1e-6)


@REDUCTIONS
@pytest.mark.parametrize("side", [13, 40])
def test_gradient_goes_to_the_first_of_tied_cells(reduction, side):
    levels, features = (6, 3, 2, 1), noise(side, side - 3, 2).round()
    cotangent = noise(100, seed=1)
    gradient = jax.jit(jax.grad(lambda x: pool(x, levels, reduction=reduction) @ cotangent))(
        features
    )
    assert_allclose(
        gradient, naive.pool_gradient(features, cotangent, levels, reduction), atol=1e-5
    )


def test_the_cpu_path_equals_the_portable_one_under_vmap_and_grad():
    maps, sizes, levels = noise(3, 9, 11, 4).round(1), np.array([[9, 11], [1, 4], [7, 2]]), (4, 2)
    fast = jax.vmap(lambda x, size: pool(x, levels, sizes=size))
    portable = partial(masked_pyramid, grids=as_grids(levels))
    results = [
        jax.jit(jax.value_and_grad(lambda x, f=f: (f(x, jnp.array(sizes)) ** 3).sum()))(maps)
        for f in (fast, portable)
    ]
    for ours, theirs in zip(*results, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


def test_second_derivatives():
    features = noise(3, 3, 1)
    hessian = jax.jit(jax.hessian(lambda x: (pool(x, [1]) ** 2).sum()))(features).reshape(9, 9)
    assert_array_equal(hessian, np.diag(2.0 * (np.arange(9) == features.argmax())))


@REDUCTIONS
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_kept(reduction, dtype):
    features = jnp.asarray(noise(13, 10, 3), dtype)
    pooled = pool(features, (3, 1), reduction=reduction)
    assert pooled.dtype == dtype
    expected = naive.pool(np.asarray(features, np.float32), (3, 1), reduction)
    assert_allclose(np.asarray(pooled, np.float32), expected, atol=4e-3)


@REDUCTIONS
@pytest.mark.parametrize("side", [13, 80])
def test_nan_and_infinity_reach_only_their_bins(reduction, side):
    features = noise(side, side, 64)
    features[5, 7, 0], features[:, :, 1] = np.nan, -np.inf
    assert_allclose(
        pool(features, reduction=reduction), naive.pool(features, reduction=reduction), atol=1e-5
    )


def test_adaptive_pool_is_one_level_as_a_map():
    features = noise(2, 10, 7, 3)
    assert_array_equal(
        adaptive_pool(features, (3, 2))[1], naive.pool(features[1], [(3, 2)]).reshape(3, 2, 3)
    )


def test_the_sliding_rule():
    features = noise(13, 13, 2)
    expected = [
        features[4 * i : 4 * i + 5, 4 * j : 4 * j + 5].max((0, 1)) for i, j in np.ndindex(3, 3)
    ]
    assert_array_equal(pool(features, [3], rule="sliding"), np.concatenate(expected))
    with pytest.raises(InputError, match="6 bins on 10 cells"):
        pool(noise(10, 10, 2), rule="sliding")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"features": np.zeros((4, 4))}, r"\(4, 4\)"),
        ({"features": np.zeros((4, 4, 1), int)}, "floating"),
        ({"levels": (2, 0)}, "got 0"),
        ({"levels": 3}, "got 3"),
        ({"reduction": "sum"}, "'sum'"),
        ({"sizes": (5, 2)}, r"\(5, 2\)"),
    ],
)
def test_wrong_arguments_are_quoted(arguments, message):
    with pytest.raises(InputError, match=message):
        pool(**{"features": noise(4, 4, 1)} | arguments)
