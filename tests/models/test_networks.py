import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from PIL import Image

from spp_jax import InputError
from spp_jax.data.streaming.buckets import pad_to
from spp_jax.models import paper_network
from spp_jax.models.backbones.efficientnet import EfficientNetLite
from spp_jax.models.backbones.paper import PaperBackbone
from spp_jax.models.mean_image import warp_mean
from tests.samples import noise, photo, tiny_network

TABLE_1 = {
    "zf5": {
        "pool1": (55, 96),
        "conv2": (27, 256),
        "conv3": (13, 384),
        "conv4": (13, 384),
        "conv5": (13, 256),
    },
    "convnet5": {"conv1": (55, 96), "pool2": (27, 256), "pool3": (13, 384), "conv5": (13, 256)},
    "overfeat5": {"pool1": (36, 96), "pool2": (18, 256), "conv3": (18, 512), "conv5": (18, 512)},
    "overfeat7": {"pool1": (36, 96), "pool2": (18, 256), "conv6": (18, 512), "conv7": (18, 512)},
}


def shapes(architecture, side, **options):
    return jax.eval_shape(
        lambda: paper_network(architecture, "ab", **options)(jnp.zeros((1, side, side, 3)))
    )


@pytest.mark.parametrize("architecture", TABLE_1)
def test_map_sizes_are_those_of_table_1(architecture):
    outputs = shapes(architecture, 224)
    for layer, (side, channels) in TABLE_1[architecture].items():
        assert outputs[layer].shape == (1, side, side, channels)
    assert outputs["fc6"].shape == outputs["fc7"].shape == (1, 4096)


def test_heads_and_the_180_network():
    assert shapes("zf5", 180)["conv5"].shape == (1, 10, 10, 256)
    for levels, bins in (((6, 3, 2, 1), 50), ((4, 3, 2, 1), 30), (None, 36)):
        assert shapes("zf5", 224, levels=levels)["pooled"].shape == (1, bins * 256)


@pytest.mark.parametrize("architecture", [*TABLE_1, "lite0"])
def test_geometry_matches_the_pixels_that_influence_a_cell(architecture):
    """A NaN reaches exactly the cells that see it. Image i has a NaN in column i."""
    is_lite0 = architecture == "lite0"

    def build():
        return (
            EfficientNetLite(rngs=nnx.Rngs(0))
            if is_lite0
            else PaperBackbone(architecture, 0.01, rngs=nnx.Rngs(0))
        )

    backbone = jax.tree.map(lambda leaf: np.zeros(leaf.shape, "f4"), nnx.eval_shape(build))
    width, height = (1056, 32) if is_lite0 else (320, 36)
    specs = backbone.map_specs()
    cells = {name: spec.geometry.output_size(width) // 2 for name, spec in specs.items()}
    run = jax.jit(lambda backbone, images: backbone(images))
    for name, spec in specs.items():
        for cell in (cells[name], cells[name] - 1):
            first, _, end, _ = map(int, spec.geometry.receptive_box(0, cell))
            images = np.zeros((4, height, width, 3), np.float32)
            images[0, :, :first] = images[1, :, end:] = images[2, :, first] = images[
                3, :, end - 1
            ] = np.nan
            is_reached = np.isnan(np.asarray(run(backbone, images)[name])[:, 0, cell, 0])
            assert is_reached.tolist() == [False, False, True, True], name


@pytest.mark.parametrize("architecture", ["zf5", "convnet5", "overfeat5"])
def test_a_padded_image_gives_what_it_gives_alone(architecture):
    network, image = tiny_network(architecture), photo(61, 78)
    run = jax.jit(lambda *arguments: network(*arguments)["fc7"])
    padded = 255 - pad_to(255 - image, (80, 112))
    assert_allclose(run(padded[None], np.array([[61, 78]])), run(image[None]), atol=1e-4)


def test_an_image_under_the_minimum_is_refused_with_it():
    least = tiny_network().map_spec().geometry.min_input_size
    assert jax.eval_shape(tiny_network(), np.zeros((1, least, least, 3)))["conv5"].shape[1:3] == (
        1,
        1,
    )
    with pytest.raises(InputError, match=f"at least {least} pixels"):
        tiny_network()(np.zeros((1, least - 1, 200, 3)))


def test_the_mean_image_is_warped_bilinearly():
    mean = noise(6, 5, 3)
    expected = Image.fromarray(mean[..., 1]).resize((13, 9), Image.Resampling.BILINEAR)
    assert_allclose(warp_mean(mean, (9, 13), None)[0, ..., 1], expected, atol=1e-5)
    assert tiny_network().with_constant_mean().mean_image is None
    assert tiny_network().mean_image is not None


def test_dropout_acts_only_with_keys_and_keeps_the_mean():
    head, rows = tiny_network().head, np.abs(noise(1, 80)).repeat(400, axis=0)
    plain, dropped = head(rows), head(rows, jax.random.split(jax.random.key(0), 400))
    assert np.ptp(plain["fc7"], axis=0).max() < 1e-5 < np.ptp(dropped["fc7"], axis=0).max()
    assert_allclose(dropped["fc6"], plain["fc6"])
