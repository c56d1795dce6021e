import numpy as np
from numpy.testing import assert_allclose

from spp_jax import viz
from spp_jax.detect import Detections
from spp_jax.metrics.average_precision import Curve
from spp_jax.viz.feature_maps import filter_responses
from spp_jax.viz.figures import save_figure
from tests.samples import photo, tiny_network


def test_a_box_is_drawn_where_it_lies_and_the_input_is_untouched():
    image = np.zeros((100, 200, 3), np.uint8)
    drawn = np.asarray(
        viz.draw_detections(image, Detections.of([[50, 40, 150, 90]], [1], [0]), ["猫\n"])
    )
    assert np.flatnonzero(drawn[60].any(axis=1)).tolist() == [50, 51, 149, 150]
    assert not image.any()


def test_one_object_gets_one_label_and_captions_do_not_cover_each_other():
    image, box = np.zeros((200, 300, 3), np.uint8), [100, 80, 200, 150]
    best = Detections.of([box], [2], [1])
    both = Detections.join([Detections.of([np.add(box, 2)], [1], [0]), best])
    assert viz.draw_detections(image, both, "ab") == viz.draw_detections(image, best, "ab")
    beside = Detections.join([best, Detections.of([[104, 82, 140, 190]], [1], [0])])
    alone, crowded = (np.asarray(viz.draw_detections(image, x, "ab")) for x in (best, beside))
    assert (alone[66:80] == crowded[66:80])[:, 100:].all()
    assert crowded[198, 106:138].any(axis=1).mean() > 0.5


def test_a_caption_does_not_hide_a_small_object():
    found = Detections.of([[100, 80, 200, 150], [105, 66, 117, 78]], [2, 1], [0, 0])
    drawn = np.asarray(viz.draw_detections(np.zeros((200, 300, 3), np.uint8), found, ["cat"]))
    assert not drawn[69:76, 108:115].any()


def test_class_names_are_not_read_as_maths(tmp_path):
    curves = {
        r"$\nonsense$": Curve.of(np.ones(2), np.ones(2, bool), 2),
        "猫": Curve.of(np.ones(0), np.ones(0, bool), 1),
    }
    save_figure(figure := viz.precision_recall(curves, "area"), tmp_path / "curves.png")
    assert [axes.get_title()[-5:] for axes in figure.axes] == ["1.000", "0.000"]


def test_figure_2_shows_the_receptive_field_of_the_strongest_response():
    network, images = tiny_network(), [photo(64, 90), 255 - photo(64, 90)]
    responses = filter_responses(network, images, "conv2", [3], 64)
    assert_allclose(responses[0], network.maps(images[0][None])["conv2"][0, ..., 3:4], atol=1e-4)
    best, row, col, _ = np.unravel_index(np.argmax(responses), np.shape(responses))
    x0, y0, x1, y1 = map(int, network.map_spec("conv2").geometry.receptive_box(row, col))
    expected = np.pad(images[best], ((40, 40), (40, 40), (0, 0)))[
        y0 + 40 : y1 + 40, x0 + 40 : x1 + 40
    ]
    figure = viz.filter_figure(network, images, [3], "conv2", scale=64)
    assert (figure.axes[2].images[0].get_array() == expected).all()


def test_the_bins_figure_has_every_bin():
    assert [len(axes.patches) for axes in viz.bins_figure((10, 13)).axes] == [36, 9, 4, 1]
