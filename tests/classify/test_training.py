import json
import shutil
import signal
import threading
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spp_jax
from spp_jax import InputError
from spp_jax.classify import TrainConfig, evaluate, train
from spp_jax.classify.training import interruption, loop
from spp_jax.classify.training.config import with_defaults
from spp_jax.classify.training.devices import data_mesh
from spp_jax.classify.training.recipes import plateau_scale, update_direction
from spp_jax.classify.training.run_folder import RunFolder
from spp_jax.classify.training.steps import initial_state, make_train_step
from spp_jax.data import Dataset, open_dataset
from spp_jax.data.streaming.loader import Batch
from spp_jax.models import paper_network
from spp_jax.models.weights import weights_of
from tests.fixtures.make import CHECKPOINT_SETTINGS
from tests.samples import FIXTURES, class_folders, noise, scene_folder


@pytest.fixture
def config(tmp_path):
    return TrainConfig(
        str(class_folders(tmp_path / "data")), tmp_path / "run", epochs=2, **CHECKPOINT_SETTINGS
    )


def batch_of(size, rows=1):
    images = (128 + 40 * noise(rows, size, size, 3)).clip(0, 255).astype(np.uint8)
    return Batch(
        images, np.ones(rows, np.int32), np.zeros((rows, 3), "f4"), np.arange(rows, dtype="i4")
    )


def test_a_run_learns_compiles_once_per_size_and_writes_its_outputs(config, compilations, caplog):
    data = config.out.with_name("data")
    shutil.rmtree(data)
    class_folders(data / "train", 12), class_folders(data / "val", 3)
    for split in ("train", "val"):
        (data / split / "red" / "broken.jpg").write_bytes(b"nonsense")
    result = train(replace(config, epochs=5, width=0.06, learning_rate=2e-3))
    rows = [json.loads(line) for line in (config.out / "metrics.jsonl").read_text().splitlines()]
    assert [(row["epoch"], row["size"]) for row in rows] == list(enumerate([48, 40, 48, 40, 48], 1))
    assert compilations.count("jit(train_step)") == 2
    assert {(row["validation_images"], row["skipped_images"]) for row in rows} == {(10, 1)}
    assert rows[-1]["top1_error"] == pytest.approx(0.1)  # The unreadable image.
    assert "broken.jpg" in caplog.text
    dataset = open_dataset(data)
    rates = evaluate(spp_jax.load(result.folder.model), dataset.split("val"), dataset.classes)
    assert (rates.top1_error, rates.images, len(rates.unreadable)) == (pytest.approx(0.1), 10, 1)
    assert result.folder.curves.stat().st_size
    assert len(list((config.out / "tensorboard").iterdir())) == 1


def test_a_checkpoint_of_format_1_resumes_with_more_epochs_but_not_other_settings(config):
    shutil.copytree(FIXTURES / "run", config.out)
    (saved,) = config.out.glob("checkpoints/*/model.json")
    first = json.loads(saved.read_text())["history"][0]
    with pytest.raises(InputError, match="--seed was 0 and is now 1"):
        train(replace(config, seed=1))
    assert train(config).history[0] == first
    newest = max(config.out.glob("checkpoints/*"))
    shutil.rmtree(newest / "arrays")
    # The run keeps the order that it began with, although that ends on the smaller size.
    assert [(row["epoch"], row["size"]) for row in train(config).history] == [(1, 48), (2, 40)]


def test_a_signal_during_validation_saves_the_epoch_which_keeps_its_size(config, monkeypatch):
    precisions = []

    def signalling_step(network, batch):
        precisions.append(jax.config.jax_default_matmul_precision)
        signal.raise_signal(signal.SIGTERM)
        return np.ones(3, int)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "make_validation_step", lambda *_: signalling_step)
        patch.setattr(loop, "make_train_step", lambda *_: lambda state, *_: state)
        with pytest.raises(KeyboardInterrupt, match="Saved a checkpoint"):
            train(replace(config, precision="highest"))
        assert (precisions, jax.config.jax_default_matmul_precision) == (["highest"], None)
        assert [path.name for path in config.out.glob("checkpoints/*")] == [
            "epoch00001-batch00000002"
        ]
        patch.setattr(loop, "make_validation_step", lambda *_: lambda *_: np.ones(3, int))
        # From its start, a run of one epoch would have taken 48.
        assert [row["size"] for row in train(replace(config, epochs=1)).history] == [40]


def test_a_signal_does_not_wait_for_a_slow_start(config, monkeypatch):
    def slow_opening(*_, **options):
        assert options == {"format": None, "images": config.out, "encoding": None}
        signal.raise_signal(signal.SIGTERM)
        threading.Event().wait(60)

    monkeypatch.setattr(interruption, "STARTING_GRACE_SECONDS", 0.01)
    monkeypatch.setattr(loop, "open_dataset", slow_opening)
    with pytest.raises(KeyboardInterrupt, match="while starting") as raised:
        train(replace(config, images=config.out))
    assert raised.value.signal_number == signal.SIGTERM


def test_a_signal_in_a_quick_part_of_the_start_does_not_wait_for_a_slow_one(monkeypatch):
    monkeypatch.setattr(interruption, "STARTING_GRACE_SECONDS", 1)
    with interruption.deferred_signals() as stop:
        with stop.starting():
            signal.raise_signal(signal.SIGTERM)
        with pytest.raises(KeyboardInterrupt, match="while starting"), stop.starting():
            threading.Event().wait(10)


def test_another_tool_s_files_in_the_run_folder_survive(tmp_path):
    folder = RunFolder(tmp_path / "run")
    shutil.copytree(FIXTURES / "run", folder.root)
    foreign = folder.checkpoints / "epoch=3-step=9.ckpt"
    foreign.write_text("theirs")
    folder.prepare(overwrite=True)
    assert list(folder.checkpoints.iterdir()) == [foreign]
    shutil.rmtree(folder.model, ignore_errors=True)
    folder.metrics.write_text("theirs")
    with pytest.raises(InputError, match=r"metrics\.jsonl is from another run"):
        folder.prepare(overwrite=False)


def test_a_loss_that_is_not_finite_stops_and_keeps_the_checkpoint(config, monkeypatch):
    shutil.copytree(FIXTURES / "run", config.out)
    before = sorted(config.out.glob("checkpoints/*"))
    monkeypatch.setattr("spp_jax.classify.training.loop.warm_cosine_scale", lambda *_: 1e30)
    with pytest.raises(InputError, match="--learning-rate"):
        train(config)
    assert sorted(config.out.glob("checkpoints/*")) == before


def test_pre_training_on_objects_in_bfloat16_with_the_paper_s_recipe(config, tmp_path):
    scenes = str(scene_folder(tmp_path / "scenes"))
    options = {"object_crops": True, "dtype": "bfloat16", "recipe": "paper", "mean": "constant"}
    result = train(replace(config, data=scenes, epochs=1, **options))
    assert result.network.classes == ("blue", "green")
    assert result.history[0]["loss"] == pytest.approx(np.log(2), abs=0.02)
    assert {array.dtype.name for array in weights_of(result.network).values()} == {"float32"}


def test_the_data_is_read_in_the_encoding_given(config):
    root = Path(config.data)
    images = sorted(path.relative_to(root).as_posix() for path in root.glob("*/*"))
    rows = [f"{image},{'猫狗'[number % 2]}" for number, image in enumerate(images)]
    (root / "labels.csv").write_text("\n".join(["filename,label", *rows]), "gbk")
    config = replace(config, data=str(root / "labels.csv"))
    assert set(loop._open(replace(config, encoding="gbk")).classes) == {"猫", "狗"}
    assert set(loop._open(replace(config, encoding="cp1252")).classes) == {"Ã¨", "¹·"}


def test_imagenet_gets_the_paper_s_recipe(config):
    imagenet = Dataset("x", "classification", tuple(f"n{index:08}" for index in range(1000)), [])
    filled = with_defaults(TrainConfig("x", config.out), imagenet)
    assert (filled.recipe, filled.learning_rate, filled.batch_size, filled.width) == (
        "paper",
        0.01,
        128,
        1,
    )


def test_random_sizes_cover_the_range(config):
    random = replace(config, sizes=(224, 180), schedule="random")
    assert {random.size_in(epoch) for epoch in range(1, 600)} == set(range(180, 225))


@pytest.mark.parametrize("schedule", ["alternate", "random"])
@pytest.mark.parametrize("sizes", [(224, 180), (180, 224), (160, 224, 180)])
def test_training_ends_on_the_largest_size(config, sizes, schedule):
    for epochs in range(1, 8):
        run = replace(config, sizes=sizes, schedule=schedule, epochs=epochs)
        assert run.size_in(epochs) == 224
    assert schedule == "random" or {run.size_in(e) for e in range(1, len(sizes) + 1)} == set(sizes)


def test_the_rate_drops_twice_on_plateaus_and_no_more():
    assert plateau_scale(np.linspace(0.9, 0.5, 30)) == 1
    scales = [plateau_scale([0.5] * epochs) for epochs in range(20)]
    assert sorted(set(scales), reverse=True) == list(dict.fromkeys(scales)) == [1, 0.1, 0.01]


def test_the_paper_s_optimiser_is_sgd_with_momentum_and_decay():
    direction, weights, gradient = update_direction("paper"), noise(3, 2), noise(3, 2, seed=1)
    _, state = direction.update(gradient, direction.init(weights), weights)
    assert_allclose(
        direction.update(gradient, state, weights)[0], 1.9 * (gradient + 5e-4 * weights), 1e-5
    )


@pytest.mark.parametrize("architecture", ["zf5", "convnet5", "overfeat5", "overfeat7"])
def test_full_width_networks_step_at_both_sizes_and_lower_for_accelerators(architecture):
    direction, key, rate = update_direction("paper"), np.zeros(2, np.uint32), np.float32(1e-3)
    shapes = jax.eval_shape(lambda: initial_state(paper_network(architecture, "abc"), direction))
    # Drawing a hundred million random weights would take longer than the steps.
    weights = 0.01 * noise(10_007)
    network = jax.tree.map(
        lambda leaf: jax.numpy.asarray(np.resize(weights, leaf.shape)), shapes.network
    )
    state, step = initial_state(network, direction), make_train_step(direction, data_mesh())
    for size in (224, 180):
        before = np.array(state.network.backbone.convolutions[0].bias[...])
        state = step(state, batch_of(size), rate, key)
        assert np.isfinite(state.totals.loss)
        assert (state.network.backbone.convolutions[0].bias[...] != before).any()
    for platform in ("cuda", "tpu"):
        text = jax.export.export(step, platforms=[platform])(
            shapes, batch_of(224), rate, key
        ).mlir_module()
        assert "stablehlo.convolution" in text
        assert "optimization_barrier" not in text
