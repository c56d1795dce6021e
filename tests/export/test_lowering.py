import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from experiments.benchmarks.export.clients import in_opencv
from spp_jax.errors import InputError
from spp_jax.export.int8 import quantising, strips
from spp_jax.export.int8.islands import shorten_islands
from spp_jax.export.int8.quantising import quantise
from spp_jax.export.lowering.blocking import block_channels
from spp_jax.export.session import as_input
from spp_jax.ops import layers
from spp_jax.ops.geometry import SlidingWindow
from tests.samples import noise, photo

SHAPE = (2, 4, 6, 8)
SAME, KERNEL, DENSE = SlidingWindow(3, 1, (1, 1)), noise(3, 3, 4, 4) / 6, noise(4, 4, seed=1)
GAIN, OFFSET = noise(2, 1, 1, 1, 4, seed=2)


def convolved(x, window=SAME):
    return layers.convolve(x, KERNEL, window)


def whole_numbers(x):
    return jnp.floor(5 * x).astype(jnp.int32)


def with_two_readers(x):
    y = convolved(x)
    return y * GAIN + y


def looped(x):
    last, steps = lax.scan(lambda y, k: (jnp.tanh(y @ k), y[0]), x, noise(3, 4, 4), reverse=True)
    return jnp.concatenate([last, steps])


def normalised(x):
    centred = x - x.mean(axis=-1, keepdims=True)
    return centred * lax.rsqrt((centred * centred).mean(axis=-1, keepdims=True) + 1e-5)


# Each takes [2, 6, 8, 4], which lies channels-first.
FUNCTIONS = {
    "arithmetic": lambda x: jnp.exp(x) / (1 + x**2) - jnp.sqrt(jnp.abs(x)) * jnp.log1p(x**4),
    "activations": lambda x: (
        jax.nn.gelu(x, approximate=False) + jax.nn.silu(x) + jax.nn.relu6(4 * x)
    ),
    "clips that cross": lambda x: (
        jnp.minimum(jnp.maximum(x, 1), -1) + jnp.clip(jnp.clip(x, -1, 1), 0, 2)
    ),
    "leaky": lambda x: jnp.maximum(x, 0.1 * x) + jnp.maximum(x, 2 * x),
    "logic": lambda x: jnp.where((x > 0) & ~(x >= 1) | jnp.isfinite(1 / jnp.floor(x)), x, -x),
    "floor division": lambda x: jnp.stack(jnp.divmod(whole_numbers(x), 3)) + 0.0,
    "reductions": lambda x: x.max(axis=1) + x.mean(axis=(1, 3))[..., None] - (x > 1).any(axis=1),
    "argmax": lambda x: x.argmax(axis=2) + 0.0,
    "softmax": lambda x: jax.nn.softmax(x, axis=1),
    "layer norm": lambda x: normalised(x.reshape(-1, 16)) * noise(1, 16) + noise(1, 16, seed=1),
    "joining axes that lie together": lambda x: x.reshape(2, 48, 4) + noise(1, 48, 1),
    "joining axes that do not": lambda x: x.reshape(2, 3, 2, 32).swapaxes(1, 2),
    "slices": lambda x: x[1:, ::2, ::-1, 1:3] + x[0, 0, 0, 0],
    "split and join": lambda x: jnp.concatenate([*jnp.split(x, [1], 3)[::-1], jnp.ones_like(x)], 3),
    "repeat and tile": lambda x: jnp.tile(x.repeat(2, 1).repeat(3, 2).repeat(2, 3), (1, 2, 1, 1)),
    "a pending broadcast": lambda x: jnp.broadcast_to(x[:, :1], x.shape)[:, 2:].sum(axis=1),
    "padding": lambda x: jnp.pad(
        lax.pad(x, 2.0, [(0, 0, 0), (-1, 2, 0), (1, 0, 0), (0, 0, 0)]), 1, "edge"
    ),
    "gathers": lambda x: (
        x[:, whole_numbers(x[0, 0]) % 6][0] + x[0][np.array([4, 1, 1, 0]), 2][None, :, None]
    ),
    "gather of pairs": lambda x: x[0][whole_numbers(x[0, 0, 0]) % 6, whole_numbers(x[1, 0, 0]) % 8],
    "top k": lambda x: jnp.stack(lax.top_k(x, 2)),
    "products": lambda x: (
        jnp.einsum("bhwc,bkwc->bkhw", x, x) + jnp.einsum("kh,bhwc->bkw", noise(6, 6), x)[:, :, None]
    ),
    "a shared factor": lambda x: jnp.broadcast_to(x[:, :1], x.shape) @ x.swapaxes(2, 3),
    "affine around a layer": lambda x: (convolved((3 * x - OFFSET) / GAIN) + x + OFFSET) * GAIN,
    "affine without padding": lambda x: ((x - OFFSET) * GAIN) @ DENSE * GAIN - OFFSET,
    "a layer with two readers": with_two_readers,
    "uneven padding": lambda x: convolved(x, SlidingWindow(3, 2, (0, 1))),
    "depthwise": lambda x: layers.convolve_depthwise(x, KERNEL[:, :, 0], SAME),
    "pooling": lambda x: layers.max_pool(layers.local_response_norm(90 * x), None, SAME),
    "pools of a layer": lambda x: (y := convolved(x)).max(axis=1) + y.mean(axis=1),
    "a sum beside its mean": lambda x: (y := convolved(x).sum(axis=2)) / 8 + y,
    "gather of one value": lambda x: jnp.full(6, 3.0)[whole_numbers(x) % 6] + x,
    "a short operand of a large sum": lambda x: (
        noise(32, 12, 12, 16) * x[0, 0, 0, 0] + x.reshape(-1, 1, 1, 16)[np.arange(32) % 24]
    ),
    "a layer on one image's joined maps": lambda x: (
        jnp.concatenate([x * GAIN, convolved(x) - OFFSET], axis=3)[1] @ noise(8, 3)
    ),
    "a layer on joined maps": lambda x: jnp.concatenate([x * GAIN, x - OFFSET], 3) @ noise(8, 3),
    "a loop of known length": looped,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_computes_what_jax_does(name, graph_of, runner):
    def function(x):
        return FUNCTIONS[name](x.transpose(0, 2, 3, 1))

    x = noise(*SHAPE, seed=3)
    found, wanted = runner(graph_of(function, SHAPE))(x), jax.jit(function)(x)
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4)


def test_layers_are_fused_and_nothing_is_moved_between_them(graph_of):
    def function(x):
        x = jax.nn.relu6(x.transpose(0, 2, 3, 1) @ DENSE + OFFSET)
        x = convolved(x) + x + OFFSET
        return jnp.maximum(x, 0.1 * x).transpose(0, 3, 1, 2)

    ops = [node.op for node in graph_of(function, SHAPE).nodes]
    assert ops == ["Conv", "Clip", "Conv", "Add", "LeakyRelu"]


def test_what_has_no_rule_is_refused_by_name(graph_of):
    with pytest.raises(InputError, match="'while', which cannot be written as ONNX"):
        graph_of(lambda x: lax.while_loop(lambda y: y.sum() < 9, lambda y: y + 1, x), SHAPE)


def test_a_wide_bottleneck_is_split_and_gives_the_same(graph_of, runner):
    def function(x):
        wide = jax.nn.relu6(x.transpose(0, 2, 3, 1) @ noise(4, 80) + noise(1, 1, 1, 80))
        wide = layers.convolve_depthwise(wide, noise(3, 3, 80), SlidingWindow(3, 2, (0, 1)))
        narrow = jax.nn.relu6(wide + 1) @ noise(80, 4) + OFFSET
        return narrow.max(axis=1) + narrow.mean(axis=2)

    x = noise(1, 4, 96, 96)
    graph = graph_of(function, x.shape)
    whole = runner(graph)(x)
    block_channels(graph)
    ops = [node.op for node in graph.nodes]
    assert ops.count("Conv") == 9
    np.testing.assert_allclose(runner(graph)(x), whole, atol=1e-3)


@pytest.mark.parametrize(("offset", "rounded"), [(0, 2), (0.5, 0)])
def test_a_mix_is_rounded_unless_a_share_is_negative(offset, rounded, graph_of, runner):
    pixels = photo(64, 64)
    graph = graph_of(lambda x: (x[0, 0] - offset) @ (x[0, 1] - 0.2), (1, 3, 64, 64))
    exact = runner(graph)(as_input(pixels))
    quantise(graph, [pixels], 1)
    assert [node.op for node in graph.nodes].count("QuantizeLinear") == rounded
    assert np.linalg.norm(runner(graph)(as_input(pixels)) - exact) < 0.01 * np.linalg.norm(exact)


def test_in_int8_a_window_with_no_features_has_no_margin(graph_of, runner):
    def margins(x):
        cells = jax.nn.relu(x.transpose(0, 2, 3, 1) @ np.abs(noise(3, 32)) - 0.5)
        features = cells.reshape(2, -1)
        lengths = jnp.sqrt((features * features).sum(axis=1, keepdims=True) + 1e-12)
        return features @ noise(2048, 3) / lengths

    pixels, graph = photo(8, 16), graph_of(margins, (1, 3, 8, 16))
    quantise(graph, [pixels], 1)
    assert "Gemm" in [node.op for node in graph.nodes]
    assert not runner(graph)(as_input(0 * pixels)).any()


@pytest.mark.parametrize("activation", [jax.nn.relu, lambda x: jnp.maximum(x, 0.1 * x)])
def test_opencv_runs_the_pools_of_an_int8_layer(activation, graph_of, runner, tmp_path):
    def pooled(x):
        cells = activation(x.transpose(0, 2, 3, 1) @ noise(3, 16))
        return jnp.concatenate([cells.max(axis=1), cells.mean(axis=2)], axis=2) @ noise(32, 2)

    pixels, graph = photo(8, 8), graph_of(pooled, (1, 3, 8, 8))
    quantise(graph, [pixels], 1)
    (path := tmp_path / "x.onnx").write_bytes(graph.as_model().SerializeToString())
    found, wanted = (run(as_input(pixels)) for run in (in_opencv(path), runner(graph)))
    np.testing.assert_allclose(found, wanted, atol=0.02 * np.abs(wanted).max())


@pytest.fixture
def plainly_rounded(graph_of, monkeypatch):
    """A graph as it is before the rewrites that only make it faster."""
    for rewrite in "shorten_islands", "cut_into_strips":
        monkeypatch.setattr(quantising, rewrite, lambda _: None)

    def of(function, pixels):
        graph = graph_of(lambda x: function(x.transpose(0, 2, 3, 1)), as_input(pixels).shape)
        quantise(graph, [pixels], 1)
        return graph

    return of


@pytest.mark.parametrize("window", [SAME, SlidingWindow(3, 2, (0, 1)), SlidingWindow(5, 2, (2, 2))])
def test_strips_change_no_result(window, plainly_rounded, runner, monkeypatch):
    def bottleneck(x):
        wide = layers.portable_convolve(x, noise(3, 3, 3, 8), SlidingWindow(3, 2, (0, 1)))
        taps = noise(window.kernel, window.kernel, 8)
        wide = jax.nn.relu(layers.convolve_depthwise(jax.nn.relu6(wide), taps, window))
        return wide @ noise(8, 4) @ DENSE

    pixels = photo(107, 20)
    graph = plainly_rounded(bottleneck, pixels)
    whole = runner(graph)(as_input(pixels))
    monkeypatch.setattr(strips, "STRIP_BYTES", 1400)
    strips.cut_into_strips(graph)
    assert [node.op for node in graph.nodes].count("Conv") == 3 * 3 + 1
    np.testing.assert_array_equal(runner(graph)(as_input(pixels)), whole)


def test_shorter_islands_change_no_result(plainly_rounded, runner, tmp_path):
    def islands(x):
        cells = (x - 0.5) @ noise(3, 4)
        active = jnp.maximum(large := convolved(cells.repeat(2, 1).repeat(3, 2)), 0.1 * large)
        parts = active.max(axis=1), active.mean(axis=2), (cells * cells).sum(axis=1)
        return jnp.concatenate(parts, axis=1) @ DENSE

    pixels = photo(5, 7)
    graph = plainly_rounded(islands, pixels)
    wanted, before = runner(graph)(as_input(pixels)), {node.op for node in graph.nodes}
    shorten_islands(graph)
    after = {node.op for node in graph.nodes}
    assert before - after == {"AveragePool", "Mul", "Resize"}
    assert graph.made_by(next(n for n in graph.nodes if n.op == "Pad").inputs[0], "QuantizeLinear")
    np.testing.assert_allclose(runner(graph)(as_input(pixels)), wanted, atol=1e-4)
    (path := tmp_path / "x.onnx").write_bytes(graph.as_model().SerializeToString())
    found = in_opencv(path)(as_input(pixels))
    np.testing.assert_allclose(found, wanted, atol=0.02 * np.abs(wanted).max())
