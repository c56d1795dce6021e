from dataclasses import replace

import jax
import numpy as np
import pytest
from flax import nnx

import spp_jax
from spp_jax.detect.layers import Linear
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.detect.learned.preset import learned_config
from spp_jax.detect.learned.start import new_parts
from spp_jax.export.opening import from_session
from spp_jax.export.programs import program_of
from spp_jax.export.session import Session, as_input
from spp_jax.export.writing import prepare, serialised
from spp_jax.models import Network, Preprocessing
from spp_jax.models.backbones.classic import ClassicBackbone
from spp_jax.models.backbones.configs import DinoV2Config, ResNetConfig
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.models.backbones.resnet import ResNet
from spp_jax.models.specs import HeadConfig
from tests.samples import noise, photo, scene, tiny_network

BACKBONES = {
    "resnet": lambda rngs: ResNet(ResNetConfig((2, 1, 1, 1), (32,) * 4, 16, True), rngs=rngs),
    "dinov2": lambda rngs: DinoV2(DinoV2Config(64, 2, 2, 64, grid=3), rngs=rngs),
    "alexnet": lambda rngs: ClassicBackbone("alexnet", 5 * [8], rngs=rngs),
    "vgg16": lambda rngs: ClassicBackbone("vgg16", 13 * [8], rngs=rngs),
}
SIZE = (70, 84)
CROPS = [
    photo(120, 160)[y : y + SIZE[0], x : x + SIZE[1]] for y in (0, 20, 50) for x in range(0, 72, 12)
]


def network_on(name):
    """With no head, so that the file gives its pooled features. Built without compiling."""
    if name == "zf5":
        return tiny_network().without_head()
    shapes = nnx.eval_shape(lambda: BACKBONES[name](nnx.Rngs(0)))

    def filled(leaf):
        spread = (2 / np.prod(leaf.shape[:-1])) ** 0.5 if leaf.ndim > 1 else 0.1
        return jax.device_put(
            (spread * noise(*leaf.shape) + 0.3 * (leaf.ndim == 1)).astype(np.float32)
        )

    preprocessing = Preprocessing(deviation=(64.0,) * 3)
    return Network(
        jax.tree.map(filled, shapes), head=HeadConfig((2, 1)), preprocessing=preprocessing
    )


@pytest.mark.parametrize("name", [*BACKBONES, "zf5"])
def test_features_in_float_and_int8(name):
    program = program_of(network_on(name), SIZE)
    wanted = jax.jit(program)(as_input(CROPS[0]))["output0"]
    exact, rounded = (
        Session(serialised(program, each), name)(CROPS[0])["output0"] for each in (None, CROPS)
    )
    np.testing.assert_allclose(exact, wanted, atol=1e-4 * np.abs(wanted).max())
    assert np.linalg.norm(rounded - exact) < 0.05 * np.linalg.norm(exact)


def test_a_detector_on_a_transformer():
    network = network_on("dinov2")
    config = replace(learned_config(network, [scene(0)], side=96), windows_kept=8, refinements=1)
    parts = new_parts(network, config, 2)
    parts = parts._replace(svms=Linear(noise(*parts.svms.kernel.shape), parts.svms.bias))
    detector = LearnedDetector.of(network, "ab", config, parts)
    agreement = prepare(program_of(detector), compared=CROPS[:1]).agreement
    assert agreement.typical_iou > 0.999 and agreement.greatest_difference < 1e-3


def test_lite0_in_int8_sees_what_it_sees_in_float():
    program = program_of(spp_jax.load("efficientnet-lite0"), (96, 96))
    images = [photo(200, 300)[y:, x:] for y in (0, 30) for x in range(0, 160, 20)]
    contents = [serialised(program, each) for each in (None, images)]
    exact, rounded = (
        from_session(Session(each, "it"), "it").predict(images[0]) for each in contents
    )
    assert len(contents[1]) < 0.55 * len(contents[0])
    assert (
        np.abs(exact.probabilities - rounded.probabilities).sum() < 0.35 and exact.confidence > 0.1
    )
