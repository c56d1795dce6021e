from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, LinearSVC

import spp_jax
from spp_jax import InputError
from spp_jax.classify import FeatureSpec, extract_features, fit_classifier, predict
from spp_jax.classify.transfer import features, selection, svm
from spp_jax.classify.transfer.grams import feature_grams
from spp_jax.classify.transfer.protocols import multi_label_map, presence_signs, random_split
from spp_jax.data import Example, Objects, open_dataset
from spp_jax.transformer import PyramidFeatures
from tests import naive
from tests.samples import COLOURS, class_folders, noise, photo, tinted, tiny_network

SPEC = FeatureSpec(levels=(2, 1), scale=48)


def unit(vector):
    return vector / np.linalg.norm(vector)


def test_features_of_each_layer_and_view():
    network, image = tiny_network(), photo(64, 90)
    run = jax.jit(lambda pixels: jax.tree.map(lambda x: x[0], network(pixels[None])))
    full, crop = jax.device_get(run(image)), jax.device_get(run(image[:, 13:77]))
    warp = run(np.asarray(Image.fromarray(image).resize((64, 64), Image.Resampling.BILINEAR)))
    levels = [unit(naive.pool(full["conv5"], [n])) for n in (3, 1)]
    for options, expected in [
        ({}, naive.pool(full["conv5"])),
        ({"levels": (3, 1), "balance_levels": True}, np.concatenate(levels)),
        ({"layers": ("conv4",), "levels": (), "view": "crop"}, crop["conv4"].ravel()),
        (
            {"layers": ("fc6", "fc7"), "view": "warp"},
            np.concatenate([unit(warp["fc6"]), unit(warp["fc7"])]),
        ),
    ]:
        (found,) = extract_features(network, [image], FeatureSpec(scale=64, **options))
        assert_allclose(found, unit(expected), atol=1e-3)


def test_the_cache_is_keyed_by_content_weights_and_settings(tmp_path, cache, monkeypatch):
    computed, compute = [], features.compute_features
    monkeypatch.setattr(
        features, "compute_features", lambda *a: computed.extend(a[1]) or compute(*a)
    )

    def extract(name, network=tiny_network(), spec=SPEC):
        return extract_features(network, [tmp_path / name], spec, cache=True)

    for name in ("a.png", "copy.png"):
        Image.fromarray(tinted("red", 0)).save(tmp_path / name)
    assert_array_equal(extract("a.png"), first := extract("copy.png"))
    assert len(computed) == 1
    next(cache.rglob("*.npz")).write_bytes(b"damaged")
    assert_array_equal(extract("a.png"), first)
    (
        extract("a.png", network=tiny_network(seed=1)),
        extract("a.png", spec=replace(SPEC, reduction="mean")),
    )
    Image.fromarray(tinted("blue", 0)).save(tmp_path / "a.png")
    assert (extract("a.png") != first).any()
    assert len(computed) == 5


def test_grams_built_from_shared_levels_equal_those_of_the_features(monkeypatch):
    network, images = tiny_network(), [tinted(name, seed) for name in COLOURS for seed in (0, 1)]
    specs = [
        SPEC,
        replace(SPEC, levels=(1,), reduction="mean"),
        replace(SPEC, layers=("conv4", "conv5", "fc6"), levels=(3, (1, 2), 1), balance_levels=True),
        replace(SPEC, levels=(), view="crop"),
    ]
    monkeypatch.setattr(svm, "_BLOCK_VALUES", 300)
    for spec, gram in zip(specs, feature_grams(network, images, specs), strict=True):
        rows = extract_features(network, images, spec)
        assert_allclose(gram, rows @ rows.T, atol=1e-3)


@pytest.fixture
def clusters():
    labels = np.arange(600) % 3
    rows = noise(600, 40) + 0.4 * noise(3, 40, seed=1)[labels]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True), labels


def test_the_gram_solver_equals_a_linear_svm_and_the_streaming_one_comes_close(
    clusters, monkeypatch
):
    rows, labels = clusters
    monkeypatch.setattr(svm, "_BLOCK_VALUES", 7000)
    kernel, bias = svm.fit_linear_svms(rows, svm.signs_of(labels, 3), 1.0)
    reference = SVC(kernel="linear", C=1.0).fit(rows, labels == 2)
    assert_allclose(rows @ kernel[:, 2] + bias[2], reference.decision_function(rows), atol=0.01)
    monkeypatch.setattr(svm, "MOST_FOR_GRAM", 100)
    streamed, _ = svm.fit_linear_svms(rows, svm.signs_of(labels, 3), 1.0)
    assert min(unit(a) @ unit(b) for a, b in zip(streamed.T, kernel.T, strict=True)) > 0.97


def test_cross_validation_never_shows_an_image_its_own_label():
    rows, labels = noise(120, 500), np.arange(120) % 2
    margins = svm.cross_validated_margins(rows @ rows.T, labels, 2, 10.0)
    assert (margins.argmax(axis=1) == labels).mean() < 0.7


def test_a_classifier_skips_bad_files_and_survives_saving(tmp_path, caplog):
    (
        class_folders(tmp_path / "data", 5, ["red", "green"]),
        class_folders(tmp_path / "data", 1, ["blue"]),
    )
    (tmp_path / "data" / "red" / "bad.jpg").write_text("?")
    dataset = open_dataset(tmp_path / "data")
    model = fit_classifier(tiny_network(), dataset.examples, dataset.classes, SPEC)
    model.save(tmp_path / "model")
    images = [tinted(name, 777) for name in COLOURS]
    assert_array_equal(
        predict(spp_jax.load(tmp_path / "model"), images), scores := predict(model, images)
    )
    assert scores.argmax(axis=1).tolist() == [0, 1, 2]
    assert "1 of 12 images" in caplog.text
    assert "'blue' is learnt from a single image" in caplog.text
    with pytest.raises(InputError, match="two classes"):
        fit_classifier(tiny_network(), dataset.examples[1:3], dataset.classes, SPEC)
    with pytest.raises(InputError, match=r"got a Classifier, so pass its \.network"):
        fit_classifier(model, dataset.examples, dataset.classes, SPEC)


def test_an_image_too_long_for_only_the_scale_that_loses_is_learnt_from(monkeypatch):
    monkeypatch.setattr("spp_jax.data.images.resizing.MAX_RESIZED_PIXELS", 12_000)
    names = list(COLOURS)[:2]
    examples = [Example("", tinted(names[i % 2], i)[:32, :32], i % 2) for i in range(8)]
    examples.append(Example("", np.tile(examples[0].image, (1, 4, 1)), 0))
    choices = iter([selection.Choice(loss, 1.0, 10.0, 5.0) for loss in (0.1, 0.2, 0.1)])
    monkeypatch.setattr(selection, "choose_c", lambda *_: next(choices))
    model = fit_classifier(tiny_network(), examples, names, SPEC, scales=(48, 64))
    assert model.spec.scale == 48
    assert predict(model, [examples[-1].image]).argmax() == 0


def test_a_sample_keeps_enough_of_each_class_that_it_takes():
    def counts(sizes, most):
        labels = np.repeat(np.arange(len(sizes)), sizes)
        return np.bincount(labels[selection.balanced_sample(labels, most)], minlength=len(sizes))

    assert counts([900, 5, 40], 60).tolist() in ([28, 5, 27], [27, 5, 28])
    assert sorted(counts([1] * 50 + [30] * 50, 60)) == [0] * 90 + [6] * 10
    assert counts([3, 4], 60).tolist() == [3, 4]


def test_a_scale_that_is_barely_better_on_a_sample_sees_no_more_images(cache, monkeypatch):
    choices = iter([selection.Choice(loss, 1.0, 10.0, 5.0) for loss in (0.101, 0.1, 0.1)])
    monkeypatch.setattr(selection, "choose_c", lambda *_: next(choices))
    monkeypatch.setattr(selection, "_MOST_FOR_SCALE", 12)
    monkeypatch.setattr(selection, "_MOST_FOR_C", 14)
    monkeypatch.setattr(svm, "MOST_FOR_GRAM", 15)
    names = list(COLOURS)[:2]
    examples = [Example("", tinted(names[i % 2], i)[:32, :32], i % 2) for i in range(16)]
    model = fit_classifier(tiny_network(), examples, names, SPEC, scales=(48, 64))
    assert (model.spec.scale, len(list(cache.rglob("*.npz")))) == (48, 16 + 12)
    assert predict(model, [each.image for each in examples]).argmax(axis=1).tolist() == [0, 1] * 8


def test_the_transformer_works_in_a_grid_search(tmp_path):
    examples = open_dataset(class_folders(tmp_path / "data")).examples
    tiny_network().save(tmp_path / "model")
    pipeline = make_pipeline(PyramidFeatures(tmp_path / "model", scale=48), LinearSVC(C=10))
    search = GridSearchCV(
        clone(pipeline), {"pyramidfeatures__levels": [(1,), (2, 1)]}, cv=2, error_score="raise"
    )
    search.fit([example.image for example in examples], [example.label for example in examples])
    assert search.predict([tinted(name, 777) for name in COLOURS]).tolist() == [0, 1, 2]


def test_the_caltech_protocol():
    labels = np.repeat([0, 1], [100, 35])
    train, test = random_split(labels, seed=0)
    assert (np.bincount(labels[train]).tolist(), np.bincount(labels[test]).tolist()) == (
        [30, 30],
        [50, 5],
    )
    assert not set(train) & set(test)
    assert set(train) != set(random_split(labels, seed=1)[0])


def test_images_with_only_a_difficult_object_do_not_count():
    objects = Objects(np.zeros((3, 4)), np.array([0, 0, 1]), np.array([True, False, True]))
    assert presence_signs([Example("a", "a", objects=objects)], 3).tolist() == [[1, 0, -1]]
    rows, parts = np.array([[1.0], [-1], [2], [1], [-1]]), (np.arange(2), np.arange(2, 5))
    scores = [
        multi_label_map(rows @ rows.T, np.array([[1, -1, s, 1, -1]]).T, *parts, 1.0)
        for s in (0, -1)
    ]
    assert scores == [1.0, 0.5]
