import json
import shutil
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import spp_jax
from spp_jax import InputError, detect
from spp_jax.data import Example
from spp_jax.detect.learned import descent
from spp_jax.detect.learned.fitting import cache_shard
from spp_jax.detect.learned.start import new_parts, rate_shares, shaped_like, warm_parts
from spp_jax.detect.learned.store import MosaicStore, plan_groups
from spp_jax.detect.learned.survey import survey
from spp_jax.detect.running import detect_each
from spp_jax.models.weights import weights_digest
from tests.fixtures.make import learned_config
from tests.samples import FIXTURES, scene, tiny_network

CLASSES = ("blue", "green")
TRAINING, TESTING = [scene(seed) for seed in range(8)], [scene(seed) for seed in range(50, 54)]


def fit(examples=TRAINING):
    config = replace(learned_config(TRAINING), tuned_share=0.1, context=True, fused_boxes=True)
    return detect.fit_detector(tiny_network(), examples, CLASSES, config)


@pytest.fixture(scope="module")
def detector():
    """Format 2's fixture, fitted on the same scenes."""
    return spp_jax.load(FIXTURES.with_name("format2") / "learned")


def assert_finds_exactly(found, objects):
    assert sorted(found.labels) == sorted(objects.labels)
    overlaps = spp_jax.box_iou(objects.boxes, found.boxes)
    assert (overlaps * (objects.labels[:, None] == found.labels[None])).max(axis=1).min() > 0.6


def test_a_fit_without_opencv_resumes_exactly_and_finds_the_objects(cache, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cv2", None)
    monkeypatch.setattr(descent, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    examples = [*TRAINING, Example("broken", "absent.jpg", objects=TRAINING[0].objects)]
    save, kept = descent.Descent._save, cache.with_name("as if killed")

    def save_rarely(self, key, state):
        if key.endswith(f"-{state.step}") or state.step == 9:
            save(self, key, state)
        if "backbone" in self.title and state.step == 9:
            shutil.copytree(cache, kept)

    monkeypatch.setattr(descent.Descent, "_save", save_rarely)
    whole = fit(examples)
    assert "absent.jpg" in caplog.text
    epochs, scores = zip(*whole.held_out_scores, strict=True)
    assert len(set(epochs)) == 5 and min(scores) >= 0 and scores[-1] > 0.9
    before, after = (
        [array for array in jax.tree.leaves(network.backbone) if array.ndim == 4]
        for network in (tiny_network(), whole.network)
    )
    assert len(after) == 5 and not any(map(np.array_equal, before, after))
    for example in TESTING:
        found = whole.detect(example.image)
        assert_finds_exactly(found, example.objects)
        assert ((found.probabilities > 0.3) & (found.probabilities < 1)).all()

    monkeypatch.setenv("SPP_JAX_CACHE", str(kept))
    next(kept.glob("mosaics/*/*/*.npz")).write_text("damaged")
    resumed = fit(examples)
    assert len({weights_digest((each.network, each.parts)) for each in (whole, resumed)}) == 1
    assert "Resuming after step 9 " in caplog.text


def test_tiles_find_each_object_once(detector):
    """The small scenes, scattered over an image ten times as large."""
    pixels, boxes = np.full((300, 500, 3), 110, np.uint8), []
    for example, (x, y) in zip(TESTING, [(5, 0), (200, 30), (90, 170), (370, 200)], strict=True):
        pixels[y : y + 96, x : x + 128] = example.image
        boxes.append(example.objects.boxes + np.array([x, y, x, y]))
    framing = detect.Framing(128, 1.0, 60, whole=False)
    tiled = replace(detector, config=replace(detector.config, framing=framing))
    objects = replace(TESTING[0].objects, boxes=np.concatenate(boxes), labels=np.tile([0, 1], 4))
    assert_finds_exactly(tiled.detect(pixels), objects)


def test_a_crowded_tile_is_pointed_out(detector):
    tiled = replace(detector, config=replace(detector.config, framing=detect.Framing(128, 1.0, 60)))
    boxes = [np.arange(12)[:, None] * step + np.array([0, 0, 4, 4]) for step in (5, 100)]
    packed, spread = (detect.Detections.of(each, np.ones(12), np.zeros(12)) for each in boxes)
    assert "crowded" in tiled.reached_limit(packed)
    assert tiled.reached_limit(spread) is None


def test_given_proposals_replace_its_own(detector):
    image, objects = TESTING[0].image, TESTING[0].objects
    found = detector.detect(image, proposals=objects.boxes[1:] + 3)
    assert_finds_exactly(
        found, replace(objects, boxes=objects.boxes[1:], labels=objects.labels[1:])
    )
    assert not len(detector.detect(image, threshold=-1e9, proposals=[]))
    assert spp_jax.box_iou(objects.boxes, detector.proposer(image)).max(axis=1).min() > 0.6


def test_batches_give_what_single_images_do(detector, monkeypatch):
    images = [TESTING[0].image, "absent.jpg", TESTING[1].image, TESTING[2].image]
    alone = list(detect_each([detector], images))
    monkeypatch.setattr("spp_jax.detect.learned.devices._CPU_BATCH", 3)
    together = list(detect_each([detector], images))
    assert isinstance(together.pop(1), InputError) and isinstance(alone.pop(1), InputError)
    for ours, theirs in zip(together, alone, strict=True):
        assert_allclose(ours.boxes, theirs.boxes, atol=1e-2)
        assert_allclose(ours.scores, theirs.scores, atol=1e-2)


def test_detection_lowers_for_accelerators_with_no_call_to_the_host(detector):
    images = jax.ShapeDtypeStruct((2, 96, 128, 3), np.uint8)
    run = jax.jit(lambda images: tuple(detector.detect_batch(images)))
    exported = jax.export.export(run, platforms=("cuda", "tpu"))(images)
    assert exported.out_avals[0].shape == (2, 2 * detector.config.windows_kept, 4)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(("epochs", "tuned"), [(1, 0), (2, 0), (3, 1), (14, 3)])
def test_the_last_epochs_tune_the_backbone_on_mosaics_of_their_own(detector, epochs, tuned):
    config = replace(detector.config, epochs=epochs, tuned_share=0.2)
    phases = config.phases
    assert sum(each.epochs for each in phases) == epochs
    assert sum(each.epochs for each in phases if each.train_backbone) == tuned
    assert [turn for each in phases for turn in each.turns] == list(config.turns)
    assert [each.epochs for each in replace(config, train_backbone=True).phases] == [epochs]


def test_a_shard_of_one_makes_every_mosaic_of_both_phases(detector, cache):
    config = replace(detector.config, epochs=3, tuned_share=0.2)
    cache_shard(detector.network, TRAINING, config, (0, 1))
    made = sorted(len(list(folder.glob("*/*.npz"))) for folder in cache.glob("mosaics/*"))
    assert made == [7, 8]  # One image is held out of the first.


def test_a_warm_start_matches_classes_by_name(detector):
    new = new_parts(detector.network, detector.config, 2)
    warm = warm_parts(new, ["red", "blue"], detector.parts, detector.classes)
    for of in (lambda parts: parts.head["0.classes.kernel"], lambda parts: parts.svms.kernel):
        assert_allclose(of(warm), np.column_stack([of(new)[:, 0], of(detector.parts)[:, 0]]))
    assert_allclose(warm.head["edges.block.kernel"], detector.head["edges.block.kernel"])
    other = tiny_network("overfeat5")
    with pytest.raises(InputError, match="start_from has another backbone"):
        detect.fit_detector(other, TRAINING, CLASSES, detector.config, start_from=detector)


def test_a_detector_is_refused_in_place_of_its_network(detector):
    advice = r"got a LearnedDetector, so pass its \.network"
    with pytest.raises(InputError, match=advice):
        detect.fit_detector(detector, TRAINING, CLASSES, detector.config)
    with pytest.raises(InputError, match=advice):
        detect.preset_config("learned", detector, TRAINING)


def test_a_warm_start_draws_new_mosaics_and_slows_all_but_the_layers_of_new_classes(detector):
    images, later = survey(TRAINING), shaped_like(detector.config, detector.config)
    before, after = ({g.key for g in plan_groups(images, c)} for c in (detector.config, later))
    assert len(before) == len(after) and not before & after
    known, new = (rate_shares(classes, CLASSES) for classes in (["blue"], ["blue", "red"]))
    assert known[0] == known[1] == new[0] < new[1] == min(rate_shares(CLASSES, None)) == 1


def test_detect_gives_probabilities_and_says_what_came_closest(spp, tmp_path):
    model = FIXTURES.with_name("format2") / "learned"
    Image.fromarray(TESTING[0].image).save(photo := tmp_path / "a.png")
    found = json.loads(spp("detect", model, photo, "--json")[1])
    best = found["detections"][0]
    assert "closest" not in found
    assert f"{best['probability']:.0%}  {best['label']}" in spp("detect", model, photo)[1]
    missed = json.loads(spp("detect", model, photo, "--json", "--threshold", 99)[1])
    assert (missed["detections"], missed["closest"]) == ([], best)
    text = spp("detect", model, photo, "--threshold", 99)[1]
    advice = text[text.index("--threshold") : text.index(")")]
    assert "nothing found" not in spp("detect", model, photo, advice)[1]


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--epochs", 3, "--rcnn"], "--epochs is for --preset learned, and cannot go with --rcnn"),
        (["--preset", "paper", "--train-backbone"], "--train-backbone"),
        (["--preset", "learned", "--fine-tune-steps", 0], "--fine-tune-steps"),
        (["--epochs", 0], "--epochs"),
        (["--side", 5], "side"),
        (["--start-from", FIXTURES / "detector"], "learned preset"),
    ],
)
def test_flags_that_do_not_fit_the_preset_are_refused(spp, tmp_path, flags, named):
    status, _, message = spp("fit-detector", "--data", "demo", "--out", tmp_path / "m", *flags)
    assert (status, named in message) == (2, True)


def test_classes_that_the_detector_lacks_are_named(detector, caplog):
    detect.detect_all([detector], TESTING[:1], ("blue", "lime", "unused"))
    assert "no class named 'lime', so" in caplog.text
    with pytest.raises(InputError, match=r"'Blue', 'Green'.*none of.*'blue', 'green'"):
        detect.detect_all([detector], TESTING[:1], ("Blue", "Green"))
    assert repr(detector) == "LearnedDetector(classes=('blue', 'green'))"


def test_a_warm_start_says_what_it_drops_before_any_work(detector, caplog, monkeypatch):
    monkeypatch.setattr(MosaicStore, "fill", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        classes = ("blue", "lime")
        detect.fit_detector(
            detector.network, TRAINING, classes, detector.config, start_from=detector
        )
    assert "will not find 'green'" in caplog.text and "untrained: 'lime'" in caplog.text


def test_a_fit_looks_for_its_checkpoints_where_release_0_2_kept_them(monkeypatch):
    monkeypatch.setattr(descent.Descent, "start", lambda self, *_, **__: sys.exit(self.cache))
    network, config = spp_jax.load(FIXTURES / "network"), learned_config(TRAINING[:4])
    with pytest.raises(SystemExit) as stopped:
        detect.fit_detector(network, TRAINING[:4], CLASSES, replace(config, epochs=2))
    assert stopped.value.code.folder.name == "38a5a750a0dee62a5ade8eb6"
