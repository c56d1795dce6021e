from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from threadpoolctl import threadpool_info, threadpool_limits

import spp_jax
from spp_jax import InputError, detect
from spp_jax.cache.rows import RowCache
from spp_jax.data import Example, Objects
from spp_jax.detect import (
    Detections,
    DetectorConfig,
    FineTuneConfig,
    MapPooling,
    SvmConfig,
    WindowConfig,
)
from spp_jax.detect.layers import Linear, through, truncated
from spp_jax.detect.paper import batches, finetune, fitting, regression, svm
from spp_jax.detect.paper.detector import PaperDetector
from spp_jax.detect.paper.extractors import extractor_for
from spp_jax.detect.paper.training_set import TrainingImage, report_recall
from spp_jax.detect.paper.windows import WindowFeatures, nearest_scale
from spp_jax.detect.running import detect_each, sharing_cores
from spp_jax.detect.suppression import voted
from tests import naive
from tests.samples import FIXTURES, noise, random_boxes, scene, tiny_network

CLASSES, TRAINING, TESTING = (
    ("blue", "green"),
    list(map(scene, range(10))),
    list(map(scene, range(10, 14))),
)
WINDOWS = WindowConfig((MapPooling("conv5", (2, 1)),), (192,), target_side=80)
CONFIG = DetectorConfig(
    detect.ProposalConfig("edge-boxes", 60, grid_shapes=((0.45, 0.45),)),
    WINDOWS,
    FineTuneConfig(steps=40, learning_rate=1e-3, batch_size=32, new_widths=(32, 32)),
    SvmConfig(c=0.01),
    detect.RegressionConfig(ridge=10.0),
)


def mean_ap(*detectors):
    return detect.score_detections(
        detect.detect_all(detectors, TESTING, CLASSES)[0], TESTING, CLASSES
    ).mean


@pytest.fixture(scope="module")
def data():
    proposer = detect.Proposer(CONFIG.proposals)
    return detect.prepare_training_set(TRAINING, CLASSES, tiny_network(), WINDOWS, proposer)


def strip(*widths, difficult=False, positives_only=False):
    """An object 100 wide, and boxes whose IoU with it is their width in percent."""
    boxes = np.array([[0, 0, width, 10] for width in (100, *widths)], np.float32)
    objects = Objects(boxes[:1], np.array([1]), np.array([difficult]))
    return TrainingImage("", "", (10, 100), objects, boxes, positives_only)


def test_each_window_takes_the_scale_that_brings_it_nearest_224_squared():
    boxes = np.array([[0, 0, side, side] for side in (400, 122, 30)], np.float32)
    assert nearest_scale(
        boxes, (375, 500), WindowConfig(scales=(480, 576, 688, 864, 1200))
    ).tolist() == [0, 2, 4]


def test_window_features_are_pooled_from_unpadded_maps_and_duplicates_once():
    network, image, config = tiny_network(), scene(0).image, replace(WINDOWS, scales=(96, 192))
    boxes = random_boxes(150, 128, 96).astype(np.float32)
    features = extractor_for(network, config).of(image, (96, 128))(boxes)
    assert len(features.counts) == 2
    assert sum(features.counts) < len(boxes)
    scaled = [
        np.asarray(Image.fromarray(image).resize((128 * k, 96 * k), Image.Resampling.BILINEAR))
        for k in (1, 2)
    ]
    maps = [np.asarray(jax.jit(network.maps)(pixels[None])["conv5"][0]) for pixels in scaled]
    for box, choice, row in zip(
        boxes, nearest_scale(boxes, (96, 128), config), features.take(), strict=True
    ):
        x0, y0, x1, y1 = spp_jax.project_boxes(
            box * (choice + 1), network.map_spec().geometry, maps[choice].shape
        )
        assert_allclose(row, naive.pool(maps[choice][y0:y1, x0:x1], (2, 1)), atol=2e-3, rtol=2e-3)
    assert_array_equal(features.map(lambda rows: rows), features.take())


def test_rcnn_runs_the_network_on_each_warped_box():
    image, extractor = scene(0).image, extractor_for(tiny_network(), replace(WINDOWS, warp=True))
    boxes = np.array([[0, 0, 9, 9], [30, 10, 110, 90]], np.float32)
    expected = jax.jit(tiny_network())(image[None, 10:90, 30:110])["pooled"]
    assert_allclose(
        extractor.stored(image, (96, 128), boxes, [1]).take(), expected, atol=2e-3, rtol=2e-3
    )


def test_fine_tuning_samples_and_schedule_are_the_paper_s():
    config = FineTuneConfig()
    assert batches.window_labels(strip(50, 49, 11, 9), config).tolist() == [2, 2, 0, 0, -1]
    assert batches.window_labels(strip(50, 49, difficult=True), config).tolist() == [-1, -1, 0]
    assert batches.window_labels(strip(49, positives_only=True), config).tolist() == [2, -1]
    labels = np.repeat([-1, 0, 3], [50, 500, 5])
    assert np.bincount(
        labels[batches.draw_batch(labels, config, np.random.default_rng(0))]
    ).tolist() == [96, 0, 0, 32]
    rates = [finetune.learning_rate_at(step, config) for step in (249_999, 250_000)]
    assert (rates, config.steps) == (pytest.approx([1e-4, 1e-5]), 300_000)


def test_every_batch_is_a_quarter_positives_however_many_images_give_only_those(data, monkeypatch):
    counts, seen = [], set()

    def stream(_, selections, function):
        seen.update((image.positives_only, image.mirrored) for image, _ in selections)
        return (np.ones((len(chosen), data.extractor.width), "f4") for _, chosen in selections)

    def step(state, _, labels, *__):
        counts.append(((labels > 0).sum(), len(labels)))
        return state, 0.0

    monkeypatch.setattr(detect.TrainingSet, "stream", stream)
    monkeypatch.setattr(finetune, "_step", step)
    monkeypatch.setattr(batches, "_STEPS_PER_ROUND", 1)
    monkeypatch.setattr(batches, "_IMAGES_PER_ROUND", 2)
    images = [*2 * [strip(60, 30)], strip(90), *100 * [strip(positives_only=True)]]
    detect.fine_tune(
        replace(data, images=images), (), replace(CONFIG.fine_tuning, steps=10, mirror=True)
    )
    assert counts == 10 * [(8, 32)]
    assert len(seen) == 4
    with pytest.raises(InputError, match="needs background windows"):
        detect.fine_tune(replace(data, images=images[2:]), (), CONFIG.fine_tuning)


def test_new_layers_learn_the_same_whatever_the_features_offset(data, tmp_path, monkeypatch):
    rows, take = data.features(data.images[0], slice(None)).take(), WindowFeatures.take
    expected = through(detect.fine_tune(data, (), CONFIG.fine_tuning), rows)
    offset = 20 * rows.max()
    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(WindowFeatures, "take", lambda *arguments: take(*arguments) + offset)
    found = through(detect.fine_tune(data, (), CONFIG.fine_tuning), rows + offset)
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)


@pytest.mark.parametrize("warp", [False, True])
def test_mirrored_features_are_those_of_the_mirror_image(warp):
    extractor, image = extractor_for(tiny_network(), replace(WINDOWS, warp=warp)), scene(0).image
    box, flipped = np.array([[[10, 20, 60, 80]], [[68, 20, 118, 80]]], np.float32)
    expected = extractor.of(image[:, ::-1], (96, 128))(flipped).take()
    for read in (extractor.stored, extractor.stored_rows):
        assert (read(image, (96, 128), box, [0]).take() != expected).any()
        assert_array_equal(read(image, (96, 128), box, [0], mirrored=True).take(), expected)


def test_an_image_that_gives_only_positives_caches_them_and_no_maps(data, cache):
    lean = detect.prepare_training_set([], CLASSES, tiny_network(), WINDOWS, None, TRAINING[:1])
    assert [path.parts[-4] for path in cache.rglob("*.npz")] == ["rows"]
    assert_array_equal(*(each.features(each.images[0], [1, 0]).take() for each in (lean, data)))


def test_a_few_rows_are_read_without_the_others(cache, caplog):
    store, table = RowCache.of("rows"), noise(3, 500)
    store.fetch_rows("key", [], lambda: table)
    (path,) = cache.rglob("*.npz")
    path.write_bytes(path.read_bytes().replace(table[1].tobytes(), bytes(2000)))
    assert_array_equal(store.fetch_rows("key", [2, 0], None), table[[2, 0]])
    assert "damaged" not in caplog.text
    assert_array_equal(store.fetch_rows("key", [1], lambda: table), table[[1]])
    assert "damaged" in caplog.text


def test_a_class_looks_for_positives_in_its_own_images_only(data, monkeypatch):
    asked, covering = [], TrainingImage.covering
    monkeypatch.setattr(TrainingImage, "covering", lambda *a: asked.append(a[1]) or covering(*a))
    wide = replace(data, images=[strip(80, 20), strip(90)], classes=tuple(map(str, range(200))))
    found, counts = wide.sample_covering(range(200), 0.5, 3, np.random.default_rng(0))
    assert (asked, counts[:3]) == ([1, 1], [0, 4, 0])
    assert np.concatenate([each.labels for each in found]).tolist() == [1, 1, 1]


def test_negatives_are_clear_of_the_class_hard_and_thinned():
    image, scores = strip(31, 29, 28, 15, 5), np.array([9, 9, 1, 2, -0.9, -1.1])
    assert svm.hard_negatives(image, 1, scores, SvmConfig()).tolist() == [3, 4]
    assert 0 in svm.hard_negatives(image, 0, scores, SvmConfig())


def test_the_mining_cache_stays_bounded_and_evicts_easy_negatives():
    miner = svm.Miner(3 + noise(20, 4), noise(0, 4), 60, SvmConfig(c=1.0))
    for seed in range(20):
        miner.add(noise(10, 4, seed=seed))
        assert sum(map(len, miner.negatives)) <= 60
    miner.retrain()
    assert miner.svm(miner.negatives[0]).min() >= -1.2
    assert (miner.svm(3 + noise(50, 4, seed=99)) > 0).mean() > 0.9


def test_a_flood_of_lookalikes_does_not_make_the_svm_forget_the_background():
    centre = np.array([3.0, 0, 0, 0])
    miner = svm.Miner(centre + noise(40, 4), noise(20, 4, seed=1), 40, SvmConfig(c=1.0))
    for seed in range(2, 22):
        miner.add(np.concatenate([centre + noise(12, 4, seed=seed), noise(8, 4, seed=-seed % 99)]))
    assert miner.overflows
    assert (miner.svm(noise(200, 4, seed=50)) < 0).mean() > 0.75


def test_regression_moves_unseen_windows_towards_their_objects(data):
    regressors, gains = detect.fit_regressors(data, CONFIG.regression), []
    for example in TESTING:
        boxes, truth = detect.Proposer(CONFIG.proposals)(example.image), example.objects.boxes[1:]
        boxes = boxes[spp_jax.box_iou(boxes, truth)[:, 0] >= 0.5]
        deltas = data.extractor.of(example.image, (96, 128))(boxes).map(regressors)[:, 4:]
        gains.append(
            spp_jax.box_iou(spp_jax.decode_boxes(boxes, deltas), truth)
            - spp_jax.box_iou(boxes, truth)
        )
    assert np.concatenate(gains).mean() > 0.03


def test_a_shared_regressor_serves_a_class_that_has_no_windows_of_its_own():
    rows, kernel = noise(300, 6).astype(np.float32), noise(6, 4, seed=1).astype(np.float32)
    samples = [(rows.copy(), rows @ kernel), (rows[:0], np.zeros((0, 4), np.float32))]
    for layer in regression._around_a_shared_one(samples, 1.0, np.random.default_rng(0)):
        assert_allclose(layer(rows), rows @ kernel, atol=0.01)


def test_interrupted_fine_tuning_continues_to_the_same_weights(data, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_STEPS_PER_ROUND", 8)
    monkeypatch.setattr(finetune, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    # Its own cache, or later tests would reuse layers that were made in these short rounds.
    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path / "whole"))
    expected, steps, step = detect.fine_tune(data, (), CONFIG.fine_tuning), [], finetune._step

    def failing_once(*arguments):
        steps.append(1)
        if len(steps) == 20:
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(finetune, "_step", failing_once)
    with pytest.raises(KeyboardInterrupt):
        detect.fine_tune(data, (), CONFIG.fine_tuning)
    assert_array_equal(detect.fine_tune(data, (), CONFIG.fine_tuning)[1].kernel, expected[1].kernel)
    assert len(steps) == 20 + 40 - 16


def test_the_whole_pipeline_finds_objects_reuses_its_stages_and_survives_saving(
    tmp_path, monkeypatch, caplog
):
    broken = Example("broken", tmp_path / "absent.jpg", objects=TRAINING[0].objects)
    arguments = tiny_network(), [broken, *TRAINING[:8]], CLASSES, CONFIG
    detector = detect.fit_detector(*arguments, positives_only=TRAINING[8:])
    assert mean_ap(detector) > 0.9
    assert "1 of 11 images" in caplog.text
    assert (detector.hidden[0].kernel != tiny_network().head.hidden[0].kernel[...]).any()
    monkeypatch.setattr(fitting, "fit_svms", None)
    monkeypatch.setattr(fitting, "fit_regressors", None)
    detect.fit_detector(*arguments, positives_only=TRAINING[8:]).save(tmp_path / "model")
    loaded = spp_jax.load(tmp_path / "model")
    assert loaded.config == CONFIG
    assert_array_equal(
        *(model.detect(TESTING[0].image, threshold=-2).boxes for model in (loaded, detector))
    )
    assert not len(loaded.detect(TESTING[0].image, proposals=[]))
    found, unreadable = detect.detect_all([loaded], [broken, TESTING[0]], CLASSES)
    assert detect.score_detections(found, [broken, TESTING[0]], CLASSES, "area").mean <= 0.5
    assert len(unreadable) == 1


def test_a_backbone_without_fc_layers_gets_new_ones_or_none():
    network = tiny_network().without_head()
    assert mean_ap(detect.fit_detector(network, TRAINING, CLASSES, CONFIG)) > 0.9
    with pytest.raises(InputError, match="has no fc7"):
        detect.fit_detector(
            network, TRAINING, CLASSES, replace(CONFIG, fine_tuning=FineTuneConfig(steps=0))
        )


def test_low_recall_is_pointed_out(data, caplog):
    report_recall(replace(data, images=[strip(60), strip(40)]))
    assert "caps mAP near 0.50. Try --proposals both" in caplog.text
    report_recall(replace(data, images=[strip(40)]), "both")
    assert "--proposals" not in caplog.messages[-1]
    report_recall(replace(data, images=[replace(strip(40), size=(1000, 1000))]))
    assert "The cause is their size: 100%" in caplog.messages[-1]


def test_combination_is_nms_over_the_union():
    first = Detections.of([[0, 0, 10, 10], [50, 50, 60, 60]], [1, 0.5], [0, 0])
    second = Detections.of([[1, 1, 10, 10], [0, 0, 10, 10]], [2, 0.1], [0, 1])
    assert detect.combine([first, second]).scores.tolist() == [2, 0.5, 0.1]


def test_combined_detectors_share_one_nms(monkeypatch):
    # The second's box suppresses the first's best, which then cannot suppress its neighbour.
    first, second = (spp_jax.load(FIXTURES / "detector") for _ in range(2))
    first = replace(first, config=replace(first.config, voting=False))
    candidates = {
        first: Detections.of([[4, 0, 14, 10], [8, 0, 18, 10]], [2, 1], [0, 0]),
        second: Detections.of([[0, 0, 10, 10]], [3], [0]),
    }
    monkeypatch.setattr(PaperDetector, "_candidates", lambda self, *_: candidates[self])
    (found,) = detect_each([first, second], [TESTING[0].image])
    assert found.scores.tolist() == [3, 1]


def test_voting_averages_the_near_boxes_of_one_class():
    boxes = [[0, 0, 10, 10], [2, 0, 12, 10], [1, 1, 9, 9], [9, 9, 20, 20]]
    candidates = Detections.of(boxes, [1, 1, 5, 5], [0, 0, 1, 0])
    assert voted(candidates.take([0]), candidates).boxes.tolist() == [[1, 0, 11, 10]]


def test_compression_is_the_truncated_svd():
    layer, rows = Linear(noise(60, 20), noise(20)), noise(5, 60, seed=1)
    u, s, vt = np.linalg.svd(layer.kernel, full_matrices=False)
    assert_allclose(
        truncated(layer, 6)(rows), rows @ (u[:, :6] * s[:6]) @ vt[:6] + layer.bias, atol=1e-3
    )


@pytest.mark.parametrize(("images", "threads"), [(1, 3), (2, 4), (100, 2)])
def test_images_that_run_together_share_the_blas_threads(monkeypatch, images, threads):
    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    monkeypatch.setattr("spp_jax.detect.running.core_count", lambda: 8)
    monkeypatch.setattr("spp_jax.parallel.core_count", lambda: 8)
    with threadpool_limits(3, "blas"):
        with sharing_cores(images):
            assert blas_threads() == {threads}
        assert blas_threads() == {3}
