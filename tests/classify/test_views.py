import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.special import softmax

from spp_jax import InputError, project_boxes
from spp_jax.classify import predict
from spp_jax.classify.views import passes
from spp_jax.data.streaming.buckets import pad_to
from spp_jax.models import Preprocessing
from tests import naive
from tests.samples import photo, tiny_network

# The tiny network crops 64 pixels from a short side of 73.
IMAGE = photo(73, 101)
BOXES = [(x, y, x + 64, y + 64) for x, y in [(18, 4), (0, 0), (37, 0), (0, 9), (37, 9)]]


@jax.jit
def alone(network, pixels):
    return jax.tree.map(lambda output: output[0], network(pixels[None]))


def test_the_paper_s_view_counts_and_scales():
    image = Image.fromarray(photo(300, 400))

    def counts(views):
        found = passes("a", image, views, Preprocessing())
        return [
            (len(each.pixels), 1 if each.boxes is None else len(set(map(tuple, each.boxes))))
            for each in found
        ]

    assert counts("10-crop") == [(224, 1)] * 10
    assert counts("10-map") == [(256, 5)] * 2
    assert counts("multi-scale") == 2 * [
        (256, 1),
        (224, 3),
        *((s, 9) for s in (256, 300, 360, 448, 560)),
    ]


def test_crop_views_average_the_softmax_of_each_crop():
    crops = [IMAGE[y0:y1, x0:x1][:, ::flip] for x0, y0, x1, y1 in BOXES for flip in (1, -1)]
    scores = [alone(tiny_network(), crop)["probabilities"] for crop in crops]
    assert_allclose(predict(tiny_network(), [IMAGE])[0], scores[0], atol=1e-5)
    assert_allclose(
        predict(tiny_network(), [IMAGE], "10-crop")[0], np.mean(scores, axis=0), atol=1e-5
    )


def test_map_views_pool_windows_of_the_whole_image_s_maps():
    network, scores = tiny_network(), []
    for flip in (1, -1):
        features = np.asarray(alone(network, IMAGE[:, ::flip])["conv5"])
        for x0, y0, x1, y1 in project_boxes(BOXES, network.map_spec().geometry, features.shape):
            pooled = naive.pool(features[y0:y1, x0:x1], (2, 1))
            scores.append(softmax(network.head(pooled[None])["logits"][0]))
    assert_allclose(predict(network, [IMAGE], "10-map")[0], np.mean(scores, axis=0), atol=1e-5)


def test_mixed_sizes_share_programs_and_equal_each_image_alone(compilations):
    images = [photo(73, width) for width in range(82, 96)] + [photo(90, 73)]
    scores = predict(tiny_network(), images, "full")
    assert compilations.count("jit(_run_network)") == 2
    for index in (0, 9, 14):
        assert_allclose(
            scores[index], alone(tiny_network(), images[index])["probabilities"], atol=1e-5
        )


def test_multi_scale_takes_one_program_and_averages_98_views(compilations):
    network, images = tiny_network(), [IMAGE, photo(90, 73), photo(40, 70)]
    scores = predict(network, images, "multi-scale")
    assert compilations.count("jit(_run_network)") == 1
    views, geometry = [], network.map_spec().geometry
    maps = jax.jit(lambda network, *x: network.maps(*x)["conv5"][0])
    for pixels, boxes in passes("a", Image.fromarray(IMAGE), "multi-scale", network.preprocessing):
        size = np.array(pixels.shape[:2])
        rows, cols = cells = geometry.output_size(size)
        features = np.asarray(maps(network, pad_to(pixels, (160, 224))[None], size[None]))
        windows = [(0, 0, cols, rows)] if boxes is None else project_boxes(boxes, geometry, cells)
        views += [naive.pool(features[y0:y1, x0:x1], (2, 1)) for x0, y0, x1, y1 in windows]
    expected = softmax(network.head(np.array(views))["logits"], axis=1)
    assert len(expected) == 98
    assert_allclose(scores[0], expected.mean(axis=0), atol=1e-5)


def test_models_are_averaged():
    models = [tiny_network(), tiny_network(seed=1)]
    assert_allclose(
        predict(models, [IMAGE]), sum(predict(m, [IMAGE]) for m in models) / 2, atol=1e-6
    )


def test_a_network_without_spp_refuses_other_sizes():
    with pytest.raises(InputError, match="without SPP"):
        predict(tiny_network(levels=None), [IMAGE], "full")
