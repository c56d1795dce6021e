from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.testing import assert_allclose

from spp_jax.models.backbones.configs import DinoV2Config
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.ops import tokens
from spp_jax.ops.cpu import bfloat16
from spp_jax.ops.cpu.compiler import bfloat16_jit
from spp_jax.ops.layers import SAME_3X3, portable_convolve
from tests.samples import noise


def test_the_convolution_and_its_gradients_are_exact_on_values_that_bfloat16_holds():
    maps, kernel, cotangent = (
        np.round(4 * noise(*shape)) for shape in ((2, 5, 6, 3), (3, 3, 3, 4), (2, 5, 6, 4))
    )

    def all_three(convolve):
        output, backward = jax.vjp(convolve, maps, kernel)
        return output, *backward(cotangent)

    ours, theirs = (
        jax.jit(partial(all_three, each))()
        for each in (bfloat16.convolve_3x3, partial(portable_convolve, window=SAME_3X3))
    )
    for pair in zip(ours, theirs, strict=True):
        assert_allclose(*pair)


def test_dinov2_s_middle_tokens_in_bfloat16_and_head_by_head_are_near_the_plain_ones(monkeypatch):
    shapes = nnx.eval_shape(lambda: DinoV2(DinoV2Config(8, 2, 2, 8, grid=3), rngs=nnx.Rngs(0)))
    network, images = (
        jax.tree.map(lambda x: jnp.asarray(0.4 * noise(*x.shape)), shapes),
        noise(2, 28, 42, 3),
    )
    shallow = nnx.clone(network)
    shallow.blocks = nnx.List(list(shallow.blocks)[:1])
    plain = jax.jit(lambda: shallow.after_blocks(images, None, [1])[0][0])()
    monkeypatch.setattr(tokens, "_MANY_TOKENS", 0)
    rough = bfloat16_jit(lambda it: it.after_blocks(images, None, [1, 2]))(network.in_bfloat16())
    middle, last = (np.linalg.norm(cells - plain) / np.linalg.norm(plain) for cells, _ in rough)
    assert 1e-5 < middle < 0.01 < last
