import json
import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import spp_jax
from spp_jax import InputError
from spp_jax.classify import TrainConfig, train
from spp_jax.classify.training import loop
from spp_jax.classify.training.config import with_defaults
from spp_jax.classify.training.recipes import update_direction
from spp_jax.classify.training.starts import start_of
from spp_jax.classify.training.tuning import Statistics, Tuning, pooled_statistics
from spp_jax.data import open_dataset
from spp_jax.data.images.augmentation import crop
from spp_jax.data.images.decoding import open_image
from spp_jax.data.images.resizing import centre_crop
from spp_jax.models import Network, Preprocessing
from spp_jax.models.backbones.configs import DinoV2Config
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.models.specs import HeadConfig
from spp_jax.models.weights import weights_of
from tests.models.repositories import write_repository
from tests.samples import FIXTURES, class_folders, noise


@pytest.fixture
def config(tmp_path):
    data, backbone = class_folders(tmp_path / "data"), write_repository(tmp_path / "resnet")
    flags = {"epochs": 4, "batch_size": 4, "layer": "stride16", "per_class": 4}
    return TrainConfig(str(data), tmp_path / "run", str(backbone), 1 / 256, (32,), **flags)


def start(config):
    dataset = open_dataset(config.data)
    return start_of(with_defaults(config, dataset), dataset.classes)


def test_a_run_learns_in_its_late_layers_resumes_exactly_and_is_scored(config, spp, monkeypatch):
    steps, make = {}, loop.make_train_step
    monkeypatch.setattr(loop, "make_train_step", lambda *a: steps.setdefault("only", make(*a)))
    with monkeypatch.context() as patch:
        patch.setattr("spp_jax.classify.training.run_folder.CHECKPOINTS_KEPT", 9)
        patch.setattr(loop.RunFolder, "publish", lambda *_: None)
        whole = weights_of(train(config).network)
    shutil.rmtree(max(config.out.glob("checkpoints/*")))
    moved = shutil.move(config.backbone, config.out.with_name("moved"))
    monkeypatch.setattr(loop.RunFolder, "_write_events", lambda *_: None)
    result = train(replace(config, backbone=str(moved)))
    jax.tree.map(assert_array_equal, weights_of(spp_jax.load(config.out)), whole)

    source = spp_jax.load(moved)
    before = weights_of(source.without_head())
    changed = {name.split(".")[2] for name in before if (before[name] != whole[name]).any()}
    assert changed == {"2"}  # The block at stride 16: not those before it, nor the one after.
    assert result.network.preprocessing == source.preprocessing
    assert result.history[-1]["loss"] < result.history[0]["loss"]
    status, output, _ = spp("evaluate", config.out, "--data", config.data, "--json")
    assert (status, json.loads(output)["top1_error"]) == (0, 0)

    with pytest.raises(InputError, match="--per-class was 4 and is now 3"):
        train(replace(config, backbone=str(moved), per_class=3))
    write_repository(moved, seed=1)
    with pytest.raises(InputError, match="--backbone was the network with checksum"):
        train(replace(config, backbone=str(moved)))


def test_crops_are_the_backbone_s_own_and_the_head_s_input_is_centred(config):
    source = spp_jax.load(config.backbone)
    source.preprocessing = replace(source.preprocessing, resample="lanczos", crop_fraction=0.8)
    source.save(saved := config.out.with_name("saved"))
    begun, examples = (
        start(replace(config, backbone=str(saved))),
        open_dataset(config.data).examples,
    )
    crops = np.stack([crop(each, begun.cropping, 32, None) for each in examples])
    assert_array_equal(crops[0], centre_crop(open_image(examples[0].image), 40, 32, "lanczos"))
    mean, deviation, drift = pooled_statistics(begun.source, examples, begun.cropping, 16, 99)
    pooled = jax.jit(lambda images: begun.source(images)["pooled"])
    standard = (np.asarray(pooled(crops)) - mean) / deviation
    small = np.stack([crop(each, begun.cropping, 16, None) for each in examples])
    moved = np.asarray(pooled(small)).mean(axis=0) - mean
    assert_allclose(drift, moved / np.linalg.norm(moved), atol=1e-4)
    assert_allclose([abs(standard.mean(axis=0)).max(), standard.std()], [0, 1], atol=1e-3)


def test_the_baseline_pools_the_finest_level_alone(config):
    head = start(replace(config, no_spp=True, levels=(1, 4, 2))).shapes.network.head_config
    assert (head.levels, head.fixed_size, head.layer) == (((4, 4),), True, "stride16")


def test_a_transformer_is_tuned_as_deeply_as_asked_and_folds_into_a_network():
    def build():
        backbone = DinoV2(DinoV2Config(8, 2, 2, 8, grid=2), rngs=nnx.Rngs(0))
        head, pixels = HeadConfig((1,), hidden=(4, 4)), Preprocessing(deviation=(64.0,) * 3)
        return Network(backbone, "ab", head=head, preprocessing=pixels)

    shapes, images = jax.eval_shape(build), 128 + 50 * noise(2, 28, 28, 3)
    network = jax.tree.map(lambda leaf: 0.5 + noise(*leaf.shape, seed=leaf.size), shapes)
    statistics = Statistics(noise(16), np.float32(3), np.full(16, 0.25, "f4"))
    models = {t: Tuning(network, t, statistics) for t in ("head", "late", "all")}

    @jax.jit
    def reached(models):
        def in_blocks(model):
            found = jax.grad(lambda model: model(images)["logits"].sum())(model)
            return [block.qkv.kernel[...].any() for block in found.network.backbone.blocks]

        return {tuned: in_blocks(model) for tuned, model in models.items()}

    assert reached(models) == {"head": [False, False], "late": [False, True], "all": [True, True]}
    logits = jax.jit(lambda model: model(images)["logits"])
    assert_allclose(logits(models["late"].folded()), logits(models["late"]), rtol=1e-4)
    assert_allclose(
        statistics.drift @ models["late"].folded().head.hidden[0].kernel[...], 0, atol=1e-5
    )


def test_a_pretrained_unit_s_step_follows_its_own_size():
    kernel = np.ones((1, 1, 5, 2), "f4") * np.array([100, 0.01], "f4")
    weights = {"network": {"backbone": {"kernel": kernel}, "head": {"kernel": noise(500, 2)}}}
    gradients, direction = jax.tree.map(np.ones_like, weights), update_direction("fine-tune")
    steps = jax.jit(lambda: direction.update(gradients, direction.init(weights), weights)[0])()
    assert_allclose(steps["network"]["backbone"]["kernel"], kernel, rtol=1e-4)
    assert_allclose(steps["network"]["head"]["kernel"], 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"layer": "conv5"}, "--layer must be one of stride4, "),
        ({"recipe": "paper"}, "--recipe paper does not apply .* is pretrained"),
        ({"mean": "constant"}, "--mean constant does not apply"),
        ({"backbone": "zf5"}, "--layer stride16 does not apply .* from scratch"),
        ({"backbone": "zf6"}, "no such model .*resnet18.* can be zf5"),
        ({"per_class": 0}, "--per-class must be positive"),
    ],
)
def test_settings_that_do_not_fit_are_refused(config, flags, message):
    with pytest.raises(InputError, match=message):
        train(replace(config, **flags))
    assert not config.out.exists()


def test_a_run_never_replaces_its_own_backbone(config):
    shutil.copytree(FIXTURES / "network", config.out / "model")
    for backbone in (config.out, config.out / "model"):
        with pytest.raises(InputError, match="would replace --backbone"):
            train(replace(config, backbone=str(backbone), overwrite=True))
