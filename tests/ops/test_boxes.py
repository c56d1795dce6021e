import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spp_jax
from spp_jax import Geometry, InputError, SlidingWindow, nms, nms_per_class, project_boxes
from tests import naive
from tests.samples import noise, random_boxes

STRIDE_16 = Geometry((SlidingWindow(1, 16),))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_iou_clipping_and_regression_targets(wrap):
    a, b = (random_boxes(20, 60, 40, seed).astype(np.float32) for seed in (0, 1))
    assert_allclose(
        wrap(spp_jax.box_iou)(a, b), [[naive.iou(p, q) for q in b] for p in a], atol=1e-6
    )
    assert_allclose(wrap(spp_jax.decode_boxes)(a, wrap(spp_jax.encode_boxes)(a, b)), b, atol=1e-4)
    one, other = np.array([0.0, 0, 10, 20]), np.array([5.0, 0, 25, 10])
    assert_allclose(wrap(spp_jax.encode_boxes)(one, other), [1, -0.25, np.log(2), -np.log(2)], 1e-6)
    assert_array_equal(
        wrap(spp_jax.clip_boxes)(np.array([-3, 5, 70, 50]), (40, 60)), [0, 5, 60, 40]
    )


def test_geometry_stays_in_float32():
    boxes = jnp.array([[0, 0, 512, 512]], jnp.float16)  # The area overflows float16.
    assert spp_jax.box_iou(boxes, boxes).tolist() == [[1.0]]
    assert spp_jax.decode_boxes(boxes, boxes.astype(jnp.bfloat16)).dtype == jnp.float32


@pytest.mark.parametrize("threshold", [0.0, 0.3, 0.7])
def test_nms_against_the_greedy_loop(threshold):
    boxes, scores, labels = random_boxes(120, 64, 64), noise(120).round(1), np.arange(120) % 3
    for (indices, valid), expected in [
        (nms(boxes, scores, threshold), naive.nms(boxes, scores, threshold)),
        (
            nms_per_class(boxes, scores, labels, threshold),
            naive.nms(boxes, scores, threshold, labels),
        ),
        (nms(boxes, scores, threshold, max_output=3), naive.nms(boxes, scores, threshold)[:3]),
    ]:
        assert np.asarray(indices)[np.asarray(valid)].tolist() == expected


def test_nms_under_vmap_skips_padding_and_nonsense():
    boxes = np.array([[0, 0, 4, 4], [10, 0, 14, 4], [20, 0, np.nan, 4]])
    scores = np.array([[1, 2, 3], [np.nan, -np.inf, 0]])
    indices, valid = jax.jit(jax.vmap(lambda s: nms(boxes, s)))(scores)
    assert indices.tolist() == [[1, 0, -1], [-1, -1, -1]]
    assert_array_equal(valid, indices >= 0)
    assert nms([], [], max_output=2)[1].tolist() == [False, False]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_projection_follows_the_appendix(wrap):
    geometry = Geometry((SlidingWindow(7, 12),))
    boxes = random_boxes(300, 200, 200) + np.array([3, 3, 40, 40])
    expected = np.concatenate(
        [np.floor((boxes[:, :2] - 3) / 12) + 1, np.ceil((boxes[:, 2:] - 3) / 12)], 1
    )
    assert_array_equal(wrap(lambda b: project_boxes(b, geometry, (30, 30)))(boxes), expected)


def test_small_and_outlying_boxes_take_the_nearest_cell():
    boxes = [[33, 45, 36, 47], [500, 500, 600, 600], [-50, -50, -9, -9]]
    assert project_boxes(boxes, STRIDE_16, (8, 9)).tolist() == [
        [2, 3, 3, 4],
        [8, 7, 9, 8],
        [0, 0, 1, 1],
    ]


def test_torchvision_rounding_takes_halves_away_from_zero():
    windows = project_boxes([[8, -8, 40, 23]], STRIDE_16, (2, 2), convention="torchvision")
    assert windows.tolist() == [[1, -1, 4, 2]]


@pytest.mark.parametrize("box", [[9, 0, 3, 5], [0, 0, np.inf, 5]])
def test_wrong_boxes_raise_unless_traced(box):
    with pytest.raises(InputError, match=r"boxes\[0\]"):
        project_boxes([box], STRIDE_16, (4, 4))
    assert jax.jit(lambda b: project_boxes(b, STRIDE_16, (4, 4)))(jnp.array(box)).tolist() == [
        0,
        0,
        1,
        1,
    ]
