import jax
import numpy as np
from numpy.testing import assert_allclose

import spp_jax
from experiments import teach_detector
from spp_jax.detect.learned.assignment import Targets
from spp_jax.detect.learned.store import Batch, narrow_maps
from tests.samples import FIXTURES, noise

TEACHER = FIXTURES.with_name("format3") / "accurate"


def batch_of(pixels, boxes=(0, 0, 0, 0), **inputs):
    count = len(pixels)
    boxes = np.tile(np.float32(boxes), (count, 1, 1))
    targets = Targets(boxes, np.zeros((count, 1), np.int32), np.zeros((count, 1), bool))
    return Batch({"pixels": pixels, **inputs}, targets, jax.random.split(jax.random.key(0), count))


def test_pixels_tokens_and_boxes_are_mirrored_together():
    pixels = np.zeros((12, 64, 64, 3), np.float32)
    pixels[:, 16:32, 0:16] = 200
    teacher = spp_jax.load(TEACHER).network
    varied = jax.device_get(
        jax.jit(teach_detector.varied)(teacher, batch_of(pixels, (0, 16, 16, 32)))
    )
    lefts = varied.targets.boxes[:, 0, 0].astype(int)
    assert set(lefts) == {0, 48}
    plain = varied.inputs["tokens"][lefts.argmin()]
    for left, image, tokens in zip(
        lefts, *map(varied.inputs.get, ("pixels", "tokens")), strict=True
    ):
        assert image[16:32, left : left + 16].min() > 100
        assert_allclose(tokens, plain[:, ::-1] if left else plain, atol=1e-5)


def test_the_readout_recovers_tokens_that_the_maps_determine():
    network = spp_jax.load(TEACHER.with_name("resnet")).without_head()
    inputs = {"pixels": 128 + 60 * noise(8, 96, 96, 3)}
    wide = jax.jit(lambda network: teach_detector._wide(network, narrow_maps(network, inputs)))
    fine, coarse = (np.asarray(each) for each in wide(network))
    coarse = coarse.repeat(2, 1).repeat(2, 2)
    tokens = fine @ noise(fine.shape[3], 6) + coarse @ noise(coarse.shape[3], 6, seed=1) + 3
    readout = teach_detector.fit_readout(network, [batch_of(inputs["pixels"], tokens=tokens)])
    wanted = tokens @ readout.axes
    missed = fine @ readout.fine + coarse @ readout.coarse + readout.bias - wanted
    assert_allclose(wanted.var(axis=(0, 1, 2)).sum(), 1, rtol=1e-3)
    assert (missed**2).sum(axis=3).mean() < 0.02
