import math

import jax
import numpy as np
from numpy.testing import assert_allclose

import spp_jax
from spp_jax.detect.learned.calibration import calibrate, usual_calibration
from spp_jax.detect.learned.context import with_context


def naive_context(boxes, evidence):
    used = [j for j, box in enumerate(boxes) if box[2] > box[0]]
    chance = 1 / (1 + np.exp(-(evidence @ [0.6, 2, 2] + 0.5)))
    added = np.zeros((*chance.shape, 2))
    for i, k in np.ndindex(chance.shape):
        held = 0
        for j in used:
            low, high = np.maximum(boxes[i], boxes[j])[:2], np.minimum(boxes[i], boxes[j])[2:]
            inside = np.maximum(high - low, 0).prod() / (boxes[j, 2:] - boxes[j, :2]).prod()
            if spp_jax.box_iou(boxes[[i]], boxes[[j]]).item() < 0.5:
                held += inside**2 * chance[j, k]
        share = (chance[used, k].sum() + 0.05) / (chance[used].sum() + 0.05)
        added[i, k] = math.log(share), math.log1p(held)
    return np.concatenate([evidence, added], axis=2)


def test_context_is_what_loops_give():
    random = np.random.default_rng(0)
    corners = random.uniform(0, 30, (12, 2))
    boxes = np.hstack([corners, corners + random.uniform(5, 60, (12, 2))]).astype(np.float32)
    boxes[-2:] = 0
    evidence = random.normal(-0.3, 0.6, (12, 3, 3)).astype(np.float32)
    wanted = naive_context(boxes, evidence)
    assert wanted[..., 4].max() > 0.5
    assert_allclose(jax.jit(with_context)(boxes, evidence), wanted, atol=1e-4)


def test_a_box_around_a_flock_and_a_stray_class_lose_rank():
    birds = [[20 * i, 0, 20 * i + 15, 15] for i in range(4)]
    boxes = np.array([*birds, [0, 0, 80, 16], [0, 50, 15, 65]], np.float32)
    evidence = np.zeros((6, 2, 3), np.float32)
    evidence[:5, 1, 0] = evidence[5, 0, 0] = -20
    scores = usual_calibration(context=True).score(with_context(boxes, evidence)).max(axis=1)
    assert max(scores[4:]) < min(scores[:4]) - 0.3


def test_context_that_misleads_is_dropped_and_never_reversed():
    random = np.random.default_rng(0)
    evidence = random.normal(size=(4000, 5))
    is_hit = evidence @ [1, 1, 1, -1, 1] + random.logistic(size=4000) > 0
    assert_allclose(calibrate(evidence, is_hit, 2000).weights[3:], 0, atol=1e-6)
