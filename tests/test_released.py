"""What programs written against the released names do with them."""

import pickle
from dataclasses import fields, replace

import numpy as np
from numpy.testing import assert_allclose

import spp_jax
from spp_jax import detect
from spp_jax.transformer import PyramidFeatures
from tests.samples import FIXTURES, scene

FORMAT_2 = FIXTURES.with_name("format2")


def test_both_kinds_are_detectors_with_detector_configs():
    paper, learned = (spp_jax.load(FORMAT_2 / kind) for kind in ("detector", "learned"))
    for model in (paper, learned):
        assert isinstance(model, detect.Detector)
        assert isinstance(model.config, detect.DetectorConfig)
    assert not isinstance(paper, detect.LearnedDetector)
    assert not isinstance(paper.network, detect.Detector)

    class Mine(detect.Detector):
        pass

    parts = paper.network, paper.classes, paper.config, paper.hidden, paper.svms, paper.regressors
    assert isinstance(Mine(*parts), detect.Detector) and not isinstance(learned, Mine)


def test_a_learned_detector_is_built_from_its_released_arguments():
    model, image = spp_jax.load(FORMAT_2 / "learned"), scene(50).image
    first = model.network, model.classes, model.config
    again = detect.LearnedDetector(
        *first, model.hidden, model.svms, model.regressors, model.head, model.calibration
    )
    assert_allclose(again.detect(image).scores, model.detect(image).scores)
    assert {"hidden", "regressors"}.isdisjoint(field.name for field in fields(again))


def test_a_learned_config_takes_its_released_arguments_and_keeps_those_that_it_reads():
    stages = (
        detect.ProposalConfig(),
        detect.WindowConfig(scales=(96,)),
        detect.FineTuneConfig(steps=5),
        detect.SvmConfig(positive_iou=0.6),
        detect.RegressionConfig(),
    )
    config = detect.LearnedConfig(*stages, 0.4, 2, True, 7, detect.Framing(128), 3)
    kept = config.svm, config.nms_iou, config.refinements, config.seed, config.epochs
    assert kept == (stages[3], 0.4, 2, 7, 3)
    assert replace(config, voting=False, regression=replace(config.regression, ridge=1)) == config


def test_detections_are_built_and_listed_as_released():
    found = detect.Detections(np.ones((1, 4)), np.ones(1), np.zeros(1, int), np.array([0.5]))
    expected = {"label": "cat", "score": 1, "probability": 0.5, "box": [1, 1, 1, 1]}
    assert found.records(["cat"]) == [expected]


def test_a_pickled_transformer_of_release_0_2_still_opens():
    """It holds format 1's network."""
    pickled = pickle.loads((FIXTURES.parent / "transformer-0.2.pickle").read_bytes())
    today = PyramidFeatures(FIXTURES / "network", levels=(2, 1), scale=48)
    images = [scene(50).image]
    assert_allclose(pickled.transform(images), today.transform(images))
