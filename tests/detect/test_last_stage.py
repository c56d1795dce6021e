from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

import spp_jax
from spp_jax import InputError, detect
from spp_jax.cli.detector_flags import LearnedFlags, PaperFlags, chosen_preset
from spp_jax.data import Example, Objects
from spp_jax.detect import LastStageConfig, MapPooling, WindowConfig
from spp_jax.detect.paper import batches, finetune, stage_tuning
from spp_jax.detect.paper.last_stage import GridExtractor
from spp_jax.models.weights import weights_of
from spp_jax.settings import from_json, to_json
from tests.samples import noise, scene, scene_folder, tiny_network, tiny_resnet

CLASSES, TRAINING, TESTING = ("blue", "green"), [*map(scene, range(8))], [*map(scene, (10, 11))]
POOLING = MapPooling("stride16", (2, 1)), MapPooling("stride32", (1,))
TUNING = replace(LastStageConfig.fine_tuning, steps=24, batch_size=16, mirror=False)
CONFIG = detect.DetectorConfig(
    detect.ProposalConfig("edge-boxes", 60, grid_shapes=((0.45, 0.45),)),
    WindowConfig(POOLING, (192,), target_side=80, normalise=True),
    detect.FineTuneConfig(steps=0),
    detect.SvmConfig("pool5", c=0.01, centre=True),
    detect.RegressionConfig(ridge=10.0),
    last_stage=LastStageConfig(12, 4, TUNING),
)


@pytest.fixture(scope="module")
def detector():
    return detect.fit_detector(
        tiny_resnet(), TRAINING[:7], CLASSES, CONFIG, positives_only=TRAINING[7:]
    )


@pytest.mark.parametrize("build", [tiny_resnet, lambda: spp_jax.load("sppnet-voc").network])
def test_the_stage_s_input_and_the_stage_make_up_the_backbone(build):
    @jax.jit
    def both_ways(backbone, images):
        return backbone.last_stage(backbone.stage_input(images)), backbone(images)

    staged, whole = both_ways(build().backbone, noise(1, 64, 64, 3))
    assert set(staged) == {"stride16", "stride32"}
    for name, maps in staged.items():
        assert_allclose(maps, whole[name], rtol=1e-4, atol=1e-4 * np.abs(maps).max())


def test_a_grid_samples_the_unpadded_map_at_the_centres_of_the_box_s_bins():
    network, image = tiny_resnet(), scene(0).image[:, :112]
    config = WindowConfig(POOLING, (96,), stage_grid=4)
    boxes = np.array([[0, 0, 112, 96], [30, 20, 71, 90], [100, 80, 112, 96]], np.float32)
    rows = GridExtractor(network, config).of(image, (96, 112))(boxes).take()
    cells = np.asarray(jax.jit(network.maps)(image[None])["stride16"][0])
    # A ResNet's cell i is centred on pixel 16 i.
    assert network.map_spec("stride16").geometry.offset == 0
    for (x0, y0, x1, y1), row in zip(boxes[:2], rows, strict=False):
        shares = (np.arange(4) + 0.5) / 4
        places = np.meshgrid(y0 + shares * (y1 - y0), x0 + shares * (x1 - x0), indexing="ij")
        at = (np.array(places) - 0.5) / 16
        expected = [map_coordinates(each, at, order=1, mode="nearest") for each in cells.T.mT]
        assert_allclose(row, np.stack(expected, axis=-1).ravel(), atol=2e-3 * cells.max())
    assert_allclose(rows[2].reshape(16, -1)[-1], cells[-1, -1], atol=2e-3 * cells.max())


def test_the_second_look_finds_objects_and_tunes_only_the_last_stage(detector):
    found, _ = detect.detect_all([detector], TESTING, CLASSES)
    assert detect.score_detections(found, TESTING, CLASSES).mean > 0.7
    assert all(0 < len(each) <= 12 * len(CLASSES) for each in found)
    before, after = weights_of(detector.network), weights_of(detector.second.network)
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert changed
    assert all(name.startswith("backbone.blocks.3.") for name in changed)
    assert not len(detector.detect(TESTING[0].image, proposals=[]))


def test_both_looks_survive_saving(detector, tmp_path):
    detector.save(tmp_path / "model")
    loaded, image = spp_jax.load(tmp_path / "model"), TESTING[0].image
    assert loaded.config == CONFIG
    expected = detector.detect(image, threshold=-2)
    assert_array_equal(loaded.detect(image, threshold=-2).scores, expected.scores)
    untuned = replace(loaded, second=replace(loaded.second, network=loaded.network))
    assert untuned.detect(image, threshold=-2).scores[0] != expected.scores[0]


def test_interrupted_tuning_continues_to_the_same_weights_and_lowers_the_loss(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(batches, "_STEPS_PER_ROUND", 8)
    monkeypatch.setattr(finetune, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    proposer, losses, step = detect.Proposer(CONFIG.proposals), [], stage_tuning._step
    data = detect.prepare_training_set(TRAINING, CLASSES, tiny_resnet(), CONFIG.windows, proposer)
    arguments = data, CONFIG.for_last_stage().windows, TUNING

    def recording(*given):
        state, loss = step(*given)
        losses.append(float(loss))
        if len(losses) == 24 + 12:
            raise KeyboardInterrupt
        return state, loss

    monkeypatch.setattr(stage_tuning, "_step", recording)
    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path / "whole"))
    expected = weights_of(stage_tuning.tune_last_stage(*arguments))
    assert losses[-1] < losses[0] == pytest.approx(np.log(3))
    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path / "broken"))
    with pytest.raises(KeyboardInterrupt):
        stage_tuning.tune_last_stage(*arguments)
    np.testing.assert_equal(weights_of(stage_tuning.tune_last_stage(*arguments)), expected)
    assert len(losses) == 24 + 12 + 16


def test_a_backbone_without_a_last_stage_is_refused_before_any_work():
    with pytest.raises(InputError, match="only an EfficientNet-Lite or a ResNet"):
        detect.fit_detector(tiny_network(), TRAINING, CLASSES, CONFIG)
    finer = replace(CONFIG, windows=WindowConfig((MapPooling("stride8"),)))
    with pytest.raises(InputError, match="stride16 and stride32, and no stride8"):
        detect.fit_detector(tiny_resnet(), TRAINING, CLASSES, finer)
    assert not detect.preset_config("paper-adapted", tiny_network(), TRAINING).last_stage.windows


def test_the_preset_follows_the_size_and_the_number_of_the_objects():
    def preset(side, count):
        boxes = np.tile(np.array([[0, 0, side, side]], np.float32), (count, 1))
        objects = Objects(boxes, np.zeros(count, int), np.zeros(count, bool))
        example = Example("scene", scene(0).image, objects=objects)
        return detect.preset_config("paper-adapted", tiny_resnet(), [example])

    large, small = preset(40, 2), preset(8, 30)
    assert large.windows.scales == (160, 240, 360, 540)
    assert small.windows.scales == (*large.windows.scales, 800, 1200)
    assert large.last_stage.windows == 64 < small.last_stage.windows


def test_the_flags_tune_the_last_stage_unless_other_layers_are_asked_for():
    def applied(**flags):
        PaperFlags(**flags).require_last_stage_for_steps(CONFIG)
        config = PaperFlags(**flags).applied_to(CONFIG, 0)
        stage = config.last_stage
        return stage.windows, stage.fine_tuning.steps, config.fine_tuning.steps, config.svm.layer

    assert applied() == (12, 24, 0, "pool5")
    assert applied(fine_tune_steps=5, last_stage_windows=7) == (7, 5, 0, "pool5")
    assert applied(fine_tune_steps=5, layer="fc6") == (0, 0, 5, "fc6")
    assert applied(last_stage_windows=0) == applied(rcnn=True) == (0, 0, 0, "pool5")
    with pytest.raises(InputError, match="--last-stage-windows cannot go with --rcnn"):
        applied(last_stage_windows=7, rcnn=True)
    with pytest.raises(InputError, match="must be from 0 to"):
        applied(last_stage_windows=-1)
    with pytest.raises(InputError, match="is for the last stage, which this backbone or these"):
        applied(last_stage_windows=0, fine_tune_steps=5)
    flags = LearnedFlags(), PaperFlags(last_stage_windows=7)
    assert chosen_preset(None, *flags) == "paper-adapted"
    with pytest.raises(InputError, match="is for --preset paper-adapted, and not paper"):
        chosen_preset("paper", *flags)


def test_a_nearly_full_shortlist_is_pointed_out(detector):
    def limit(count):
        return detector.reached_limit(
            detect.Detections.of([[0, 0, 9, 9]] * count, [1] * count, [0] * count)
        )

    assert limit(2) is None
    assert "only 12 boxes reach the last stage" in limit(5)


def test_the_preset_needs_no_other_flag(tmp_path, spp):
    tiny_resnet().save(tmp_path / "backbone")
    data, model = scene_folder(tmp_path / "data", train=3, test=1), tmp_path / "model"
    small = "--backbone", tmp_path / "backbone", "--scales", 192, "--fine-tune-steps", 2
    assert (
        spp("fit-detector", "--data", data, "--out", model, "--preset", "paper-adapted", *small)[0]
        == 0
    )
    config = spp_jax.load(model).config
    assert (config.proposals.method, config.last_stage.windows) == ("selective-search", 64)


def test_settings_that_were_added_leave_released_keys_alone():
    assert "last_stage" not in to_json(detect.DetectorConfig())
    assert "stage_grid" not in to_json(WindowConfig())
    assert from_json(detect.DetectorConfig, to_json(CONFIG)) == CONFIG
