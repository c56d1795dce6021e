from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spp_jax.ops import tokens
from spp_jax.ops.cpu.transformer import LayerWeights, row_maxima
from tests.samples import noise


@pytest.mark.parametrize("count", [1, 32, 33, 70])
def test_row_maxima_reach_every_place(count):
    rows = noise(count, count) + 9 * np.eye(count, dtype=np.float32)
    assert_array_equal(jax.jit(row_maxima)(rows), rows.max(axis=1, keepdims=True))


def test_attention_ignores_padding_however_large():
    qkv, is_valid = 4 * noise(1, 40, 24), np.arange(40) % 3 < 2
    queries, keys, values = qkv[0, is_valid].reshape(-1, 3, 2, 4).astype(float).swapaxes(0, 1)
    weights = np.exp(np.einsum("qhd,khd->hqk", queries, keys) / 2)
    expected = np.einsum("hqk,khd->qhd", weights / weights.sum(axis=2, keepdims=True), values)
    qkv[0, ~is_valid] = 1e6
    mixed = jax.jit(tokens.attend, static_argnums=1)(qkv, 2, is_valid[None])
    assert_allclose(mixed[0, is_valid], expected.reshape(-1, 8), atol=1e-4)


def test_the_loop_and_its_gradient_equal_the_layers_in_turn():
    layers = [LayerWeights({"b": noise(4, seed=i)}, {"w": noise(4, 4, seed=i)}) for i in range(3)]

    def step(x, shared, vectors, multiply):
        return jnp.tanh(multiply(x, "w") + vectors["b"][None]) * shared

    def plain(x, shared, layers):
        for vectors, matrices in layers:
            x = jnp.tanh(x @ matrices["w"] + vectors["b"][None]) * shared
        return x

    def both(function, *arguments):
        return function(*arguments), jax.vjp(function, *arguments)[1](noise(5, 4, seed=1))

    ours, theirs = (
        jax.jit(partial(both, function))(noise(5, 4), noise(5, 1), layers)
        for function in (partial(tokens.through_layers, step), plain)
    )
    jax.tree.map(partial(assert_allclose, atol=1e-5), ours, theirs)
