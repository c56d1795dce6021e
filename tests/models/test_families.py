from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spp_jax
from experiments.references.seeded import seeded_image
from spp_jax import InputError
from spp_jax.classify.inference import _pool_boxes
from spp_jax.classify.views import passes
from spp_jax.data.images.decoding import open_image
from spp_jax.data.images.resizing import centre_crop
from spp_jax.models import Preprocessing
from spp_jax.models.pretrained.families import convert, require_known
from spp_jax.models.pretrained.families.labels import class_names
from spp_jax.models.pretrained.families.preprocessing import read_preprocessing
from spp_jax.models.pretrained.imagenet import imagenet_classes
from spp_jax.models.storage.saving import network_digest
from spp_jax.models.weights import weights_of
from tests.models.references import (
    FACTS,
    REAL,
    SEEDED,
    recorded_outputs,
    seeded_network,
    state_and_config,
)
from tests.samples import noise, photo

RESNET, DINOV2, ALEXNET = "transformers resnet", "dinov2 classifier", "torchvision alexnet"


@partial(jax.jit, static_argnums=1)
def run(network, layers, images, sizes=None):
    outputs = network(images, sizes)
    return {layer: outputs[layer] for layer in layers}


def assert_agrees(network, name):
    """The square and the oblong share a batch, padded with NaN. The peer had each alone."""
    sizes = np.array(FACTS[name]["sizes"])
    images = np.full((2, *sizes.max(axis=0), 3), np.nan, np.float32)
    for image, (height, width) in zip(images, sizes, strict=True):
        image[:height, :width] = seeded_image(height, width)
    layers = tuple(recorded_outputs(name, 0))
    assert layers
    outputs = jax.device_get(run(network, layers, images, sizes))
    for index, size in enumerate(sizes):
        for layer in layers:
            ours, theirs = outputs[layer][index], recorded_outputs(name, index)[layer]
            if ours.ndim == 3:
                rows, cols = network.map_spec(layer).geometry.output_size(size)
                ours = ours[:rows, :cols, :: FACTS[name].get("thinning", 1)]
            assert_allclose(ours, theirs, rtol=0, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("name", SEEDED)
def test_seeded_weights_give_the_peers_outputs(name):
    assert_agrees(seeded_network(name), name)


@pytest.mark.parametrize("name", REAL)
def test_real_weights_give_the_peers_outputs(hub, name):
    hub(name)
    assert_agrees(spp_jax.load(f"hf:{name}"), name)


@pytest.mark.parametrize("name", [RESNET, DINOV2])
def test_an_image_needs_no_sizes(name):
    image = seeded_image(*FACTS[name]["sizes"][1])
    logits = run(seeded_network(name), ("logits",), image[None])["logits"]
    theirs = recorded_outputs(name, 1)["logits"]
    assert_allclose(logits[0], theirs, rtol=0, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("name", [RESNET, DINOV2, ALEXNET, "torchvision vgg16"])
def test_maps_have_the_shapes_that_their_geometry_gives(name):
    network = seeded_network(name)
    least = network.map_spec().geometry.min_input_size
    outputs = jax.eval_shape(network.maps, np.zeros((1, least, 201, 3), np.uint8))
    for layer, spec in network.backbone.map_specs().items():
        cells = map(spec.geometry.output_size, (least, 201))
        assert outputs[layer].shape == (1, *cells, spec.channels)


def test_a_resnets_cell_sees_its_receptive_box():
    backbone = jax.tree.map(np.zeros_like, seeded_network(RESNET).backbone)
    first, _, end, _ = map(int, backbone.map_specs()["stride32"].geometry.receptive_box(0, 7))
    images = np.zeros((4, 8, 480, 3), np.float32)
    images[0, :, :first] = images[1, :, end:] = np.nan
    images[2, :, first] = images[3, :, end - 1] = np.nan
    cells = jax.jit(lambda backbone: backbone(images)["stride32"])(backbone)
    assert np.isnan(cells[:, 0, 7, 0]).tolist() == [False, False, True, True]


@pytest.mark.parametrize("name", [RESNET, "dinov2 swiglu", ALEXNET])
def test_a_saved_network_comes_back_whole(name, tmp_path):
    network = seeded_network(name)
    network.save(tmp_path / "model")
    assert network_digest(spp_jax.load(tmp_path / "model")) == network_digest(network)


@pytest.mark.parametrize(
    ("name", "frozen", "tuned"),
    [(RESNET, "blocks.1.layers.1", "blocks.2.layers.0"), (DINOV2, "blocks.1.qkv", "blocks.2.qkv")],
)
def test_a_detector_tunes_only_the_late_layers(name, frozen, tuned):
    def energy(backbone):
        return sum((x**3).sum() for x in backbone.narrow_maps(noise(1, 32, 32, 3)).values())

    gradient = weights_of(jax.jit(jax.grad(energy))(seeded_network(name).backbone))
    assert not gradient[f"{frozen}.kernel"].any()
    assert np.abs(gradient[f"{tuned}.kernel"]).max() > 0


def test_views_on_a_map_share_the_class_token():
    maps = {"stride14": noise(1, 2, 2, 24), "class_token": noise(1, 24, seed=1)}
    sizes, boxes = np.array([[28, 28]]), np.array([[[0, 0, 28, 28], [0, 0, 14, 14]]], np.float32)
    (pooled,) = jax.jit(_pool_boxes)(seeded_network(DINOV2), maps, sizes, boxes)
    assert_array_equal(pooled[:, :24], maps["class_token"].repeat(2, axis=0))
    cells = maps["stride14"][0]
    assert_allclose(pooled[:, 24:], [cells.mean(axis=(0, 1)), cells[0, 0]], atol=1e-6)


def test_a_network_without_a_classifier_says_how_to_get_one():
    with pytest.raises(InputError, match=r"no classes.*spp fit-classifier"):
        seeded_network("dinov2 swiglu").predict(photo())


def test_the_crop_fraction_sets_the_short_side():
    image, settings = open_image(photo()), Preprocessing(input_size=38, crop_fraction=0.95)
    assert_array_equal(passes("", image, "crop", settings)[0].pixels, centre_crop(image, 40, 38))
    assert len(passes("", image, "full", settings)[0].pixels) == 40


@pytest.mark.parametrize(
    "config",
    [
        *(
            {"architecture": x}
            for x in ("resnext50_32x4d", "resnet50d", "seresnet50", "resnetaa50")
        ),
        {"architecture": "wide_resnet50_2"},
        {"architecture": "resnet50", "model_args": {"output_stride": 8}},
        {"architecture": "resnet50", "global_pool": "max"},
        {"architecture": "resnet50", "model_args": {"global_pool": "max"}},
        {"architectures": ["ViTModel"]},
        {"model_type": "resnet", "downsample_in_bottleneck": True},
        {"model_type": "resnet", "hidden_act": "silu"},
        {"model_type": "detr", "dilation": True},
        {"model_type": "detr", "backbone": "resnet50d"},
        {"model_type": "detr", "backbone_config": {"model_type": "swin"}},
        {"model_type": "dinov2_with_registers"},
        {"model_type": "dinov2", "hidden_act": "gelu_new"},
    ],
)
def test_a_config_of_a_look_alike_is_refused(config):
    with pytest.raises(InputError, match=r"unknown architecture.*ResNet-18.*DINOv2.*VGG-16"):
        require_known(config)


@pytest.mark.parametrize(
    ("name", "array", "shape"),
    [
        ("torchvision resnet", "layer1.0.conv2.weight", (64, 2, 3, 3)),  # ResNeXt
        ("torchvision resnet", "layer1.0.conv1.weight", (128, 64, 1, 1)),  # Wide
        ("timm resnet", "layer1.0.se.fc1.weight", (1, 8, 1, 1)),
        ("timm resnet", "layer2.0.downsample.0.weight", None),  # ResNet-D
        ("timm resnet", "conv1.weight", (64, 1, 7, 7)),
        (DINOV2, "dinov2.embeddings.register_tokens", (1, 4, 24)),
        ("torchvision vgg16", "features.1.running_mean", (4,)),
        ("torchvision vgg16", "features.17.weight", None),  # VGG-19
    ],
)
def test_arrays_of_a_look_alike_are_refused(name, array, shape):
    state, config = state_and_config(name)
    state = {k: v for k, v in state.items() if k != array} | (
        {array: noise(*shape)} if shape else {}
    )
    named = array.removeprefix("dinov2.")
    with pytest.raises(InputError, match=rf"unknown architecture.*{named}.*Those known"):
        convert(state, config, {})


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "not finite"), (-1, "negative")])
def test_damaged_arrays_are_refused(value, cause):
    state, _ = state_and_config("timm resnet")
    state["bn1.running_var"][3] = value
    with pytest.raises(InputError, match=rf"bn1.running_var.*{cause}"):
        convert(state, {}, {})


def test_arrays_are_recognised_without_a_config():
    state, config = state_and_config(RESNET)
    with_config, without = (convert(state, x, {}).description["network"] for x in (config, {}))
    assert with_config["backbone"] == without["backbone"]
    with pytest.raises(InputError, match=r"needs a config\.json to count its heads"):
        convert(state_and_config(DINOV2)[0], {}, {})
    with pytest.raises(InputError, match=r"named head\.weight.*Those known"):
        convert({"head.weight": noise(2, 2)}, {}, {})


@pytest.mark.parametrize(
    ("config", "preprocessor", "expected"),
    [
        ({}, {}, {}),
        (
            {"pretrained_cfg": {"input_size": [3, 160, 160], "crop_pct": 0.95, "std": [0.5] * 3}},
            {},
            {"input_size": 160, "crop_fraction": 0.95, "deviation": (127.5,) * 3},
        ),
        ({"architecture": "resnet18", "interpolation": "bicubic"}, {}, {"resample": "bicubic"}),
        (
            {},
            {"size": {"shortest_edge": 200}, "crop_size": {"height": 100, "width": 100}},
            {"input_size": 100, "crop_fraction": 0.5},
        ),
        ({}, {"size": 384, "crop_pct": 0.9}, {"input_size": 384, "crop_fraction": 1}),
        ({}, {"resample": 3, "image_mean": 0.2}, {"resample": "bicubic", "mean": (51,) * 3}),
        ({}, {"do_normalize": False}, {"mean": (0,) * 3, "deviation": (255,) * 3}),
        ({}, {"do_rescale": False, "image_mean": [1, 2, 3]}, {"mean": (1, 2, 3)}),
    ],
)
def test_preprocessing_comes_from_the_configs(config, preprocessor, expected):
    assert read_preprocessing(config, preprocessor, Preprocessing()) == Preprocessing(**expected)


@pytest.mark.parametrize(
    "wrong", [{"image_std": [1, 0, 1]}, {"image_mean": [1]}, {"size": "big"}, {"resample": 9}]
)
def test_wrong_preprocessing_is_named(wrong):
    with pytest.raises(InputError, match=rf"preprocessor_config.json, {next(iter(wrong))} must"):
        read_preprocessing({}, wrong, Preprocessing())


def test_class_names_are_distinct_and_imagenets_have_one_spelling():
    ours = list(imagenet_classes().values())
    synonyms = {str(index): f"{name}, another name" for index, name in enumerate(ours)}
    for config in ({}, {"id2label": synonyms}, {"label_names": list(imagenet_classes())}):
        assert class_names(config, 1000) == ours
    assert class_names({"label_names": ours[::-1]}, 1000)[0] == ours[-1]
    assert class_names({"label_names": ["a", "b", "a"]}, 3) == ["a (0)", "b", "a (2)"]
    with pytest.raises(InputError, match="names 2 classes, and the weights score 3"):
        class_names({"label_names": ["a", "b"]}, 3)
    with pytest.raises(InputError, match="no gap"):
        class_names({"id2label": {"0": "a", "2": "b"}}, 2)


def test_the_defaults_that_timm_saves_are_no_variant():
    saved = {"num_classes": 4, "in_chans": 3, "global_pool": "avg"}
    require_known({"architecture": "resnet18", "model_args": saved})
    with pytest.raises(InputError, match="in_chans to 1"):
        require_known({"architecture": "resnet18", "model_args": saved | {"in_chans": 1}})
