from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spp_jax import SlidingWindow
from spp_jax.ops import layers
from spp_jax.ops.cpu import winograd
from spp_jax.ops.dispatch import for_products, stored
from tests.samples import noise


def assert_same_with_gradients(fast, portable, *arguments):
    def both(function, *arguments):
        output, backward = jax.vjp(function, *arguments)
        return output, *backward(noise(*output.shape, seed=5))

    results = (jax.jit(partial(both, function))(*arguments) for function in (fast, portable))
    for ours, theirs in zip(*results, strict=True):
        assert_allclose(ours, theirs, atol=2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    "window",
    [
        (7, 2, (1, 1)),
        (11, 4, (2, 2)),
        (7, 2, (0, 0)),
        (3, 1, (1, 1)),
        (3, 2, (0, 1)),
        (1, 2, (0, 0)),
    ],
)
def test_convolution(window):
    window = SlidingWindow(*window)
    pair = (partial(f, window=window) for f in (layers.convolve, layers.portable_convolve))
    assert_same_with_gradients(
        *pair, noise(2, 21, 18, 3), noise(window.kernel, window.kernel, 3, 5)
    )


@pytest.mark.parametrize("window", [SlidingWindow(3, 2, (0, 1)), SlidingWindow(3, 1, (1, 1))])
def test_expansion_with_a_depthwise_convolution(window):
    sizes = np.array([[9, 12], [5, 7]])
    pair = (
        lambda x, *weights, function=function: function(x, sizes, *weights, window)
        for function in (layers.expand_and_convolve, layers.portable_expand_and_convolve)
    )
    assert_same_with_gradients(*pair, 3 * noise(2, 9, 12, 4), noise(4, 8), noise(8), noise(3, 3, 8))


@pytest.mark.parametrize("window", [SlidingWindow(3, 1, (1, 1)), SlidingWindow(5, 2, (1, 2))])
def test_depthwise_convolution(window):
    assert_same_with_gradients(
        partial(layers.convolve_depthwise, window=window),
        lambda x, kernel: layers.portable_convolve(x, kernel[:, :, None], window),
        noise(2, 9, 12, 4),
        noise(window.kernel, window.kernel, 4),
    )


@pytest.mark.parametrize(
    "window", [SlidingWindow(3, 2, (0, 1)), SlidingWindow(3, 3), SlidingWindow(2, 2)]
)
def test_max_pooling_of_padded_maps(window):
    sizes = jnp.array([[12, 11], [6, 7]])

    def valid_part(max_pool, maps):
        return layers.mask_padding(max_pool(maps, sizes, window), window.output_size(sizes))

    pair = (partial(valid_part, f) for f in (layers.max_pool, layers.portable_max_pool))
    assert_same_with_gradients(*pair, noise(2, 12, 11, 3) - 2)


def test_local_response_norm_is_within_a_channel():
    def plain(x):
        padded = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
        energy = sum(padded[:, i : i + 5, j : j + 6] ** 2 for i, j in np.ndindex(3, 3))
        return x / (1 + 5e-5 * energy / 9) ** 0.75

    maps = 200 * noise(2, 5, 6, 3)
    assert_same_with_gradients(layers.local_response_norm, plain, maps)
    cpu_sum = partial(layers.cpu_convolution.box_sum, window=layers.LRN_WINDOW)
    assert_same_with_gradients(cpu_sum, layers.portable_box_sum, maps / 200)


def test_a_stored_array_is_not_fused_into_its_consumer():
    def loops(store):
        program = jax.jit(lambda x: store(x + 1)[1:] * 2).lower(noise(64, 64)).compile()
        return program.as_text().count(" fusion(")

    assert (loops(lambda x: x), loops(stored)) == (1, 2)


def test_products_on_the_host_equal_those_on_the_device(monkeypatch):
    rows, matrix = jnp.asarray(noise(8, 5)), noise(5, 3)
    on_host = for_products(rows, 6) @ matrix
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_allclose(on_host, (for_products(rows, 6) @ matrix)[:6], atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 24, 24, 32), (2, 23, 29, 33)])
def test_winograds_convolution_equals_the_plain_one(shape):
    maps, kernel = noise(*shape), noise(3, 3, shape[3], 5, seed=1) / 20
    assert winograd.is_faster(maps)
    plain = partial(layers.portable_convolve, window=layers.SAME_3X3)
    assert_same_with_gradients(layers.convolve_3x3, plain, maps, kernel)
