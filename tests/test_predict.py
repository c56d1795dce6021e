import os
from dataclasses import replace

import numpy as np
import pytest
import supervision
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import spp_jax
from spp_jax import InputError, classify
from spp_jax.detect import Detections
from tests.samples import FIXTURES, scene

IMAGE = scene(50).image
FOUND = Detections.of(
    [[0, 0, 10, 10], [0, 0, 10, 11], [0, 0, 10, 12], [20, 20, 30, 30]],
    [1, 3, 0.5, -1],
    [0, 1, 1, 0],
).named(["cat", "<b>dog"])


@pytest.fixture(scope="module")
def detector():
    return spp_jax.load(FIXTURES.with_name("format2") / "learned")


@pytest.fixture
def forms(tmp_path):
    Image.fromarray(IMAGE).save(path := tmp_path / "a.png")
    return [path, str(path), IMAGE, Image.fromarray(IMAGE)]


def test_a_detector_takes_an_image_in_any_form_or_a_list(detector, forms):
    expected = detector.detect(IMAGE).one_label_each()
    for found in [*map(detector.predict, forms), *detector.predict(forms)]:
        assert_allclose(found.xyxy, expected.boxes)
        assert sorted(each.class_name for each in found) == ["blue", "green"]
    assert detector.predict([]) == [] and len(detector.predict(np.stack([IMAGE] * 2))) == 2


def test_conf_is_a_probability(detector):
    every = detector.predict(IMAGE, conf=0, all_labels=True)
    least = every.confidence[3]
    assert every.scores[3] < 0
    assert len(detector.predict(IMAGE, conf=least, all_labels=True)) == 4
    with pytest.raises(InputError, match="probability"):
        detector.predict(IMAGE, conf=50)


@pytest.mark.parametrize("kind", ["network", "classifier"])
def test_networks_and_classifiers_predict_too(kind, forms):
    model = spp_jax.load(FIXTURES / kind)
    (expected,) = classify.predict(model, [IMAGE])
    for prediction in [model.predict(forms[0]), *model.predict(forms[1:2])]:
        assert_allclose(prediction.probabilities, expected, atol=1e-5)
        assert prediction.class_name == model.classes[expected.argmax()]


@pytest.mark.parametrize(
    ("given", "named"),
    [("absent.jpg", "absent.jpg"), (None, "NoneType"), (IMAGE.T, r"\(3, 128, 96\)")],
)
def test_what_is_no_image_is_named(detector, given, named):
    with pytest.raises(InputError, match=named):
        detector.predict(given)


def test_detections_are_indexed_and_masked_with_their_names():
    assert FOUND[-1].class_name == "cat" and FOUND[np.int64(1)].score == 3
    assert [each.score for each in FOUND[FOUND.class_name == "cat"]] == [1, -1]
    assert list(FOUND[[1, 0]].data["class_name"]) == ["<b>dog", "cat"]
    assert len(FOUND[[]]) == 0 and not list(FOUND[:0]) and FOUND[:0].class_name.shape == (0,)
    assert Detections.join([FOUND, FOUND]).records()[5]["label"] == "<b>dog"
    with pytest.raises(IndexError):
        FOUND[4]


def test_one_object_keeps_its_best_label():
    assert FOUND.one_label_each().scores.tolist() == [3, 0.5, -1]


def test_a_notebook_shows_the_picture_and_names_as_text():
    page = replace(FOUND, image=IMAGE)._repr_html_()
    assert "<img" in page and "&lt;b&gt;dog" in page and "<b>" not in page
    assert "<img" not in replace(FOUND, image="gone.jpg")._repr_html_()


def test_supervision_takes_the_fields(detector):
    for found in (detector.predict(IMAGE), detector.predict(IMAGE, conf=1)):
        fields = {name: getattr(found, name) for name in ("xyxy", "confidence", "class_id", "data")}
        theirs = supervision.Detections(**fields)
        assert_array_equal(theirs["class_name"], found.class_name)
        drawn = supervision.BoxAnnotator().annotate(IMAGE.copy(), theirs)
        assert (drawn != IMAGE).any() == bool(len(found))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["format2/learned", "format2/network"])
def test_a_forked_child_is_refused_and_does_not_hang(kind):
    import signal

    model = spp_jax.load(FIXTURES.parent / kind)
    if not (child := os.fork()):
        signal.alarm(20)
        try:
            model.predict(IMAGE)
        except RuntimeError as error:
            os._exit(7 if "spawn" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
