from dataclasses import replace

import numpy as np
import pytest
from flax import nnx

import spp_jax
from spp_jax.classify import FeatureSpec, FineTuning, fit_classifier, predict
from spp_jax.classify.transfer import guarding, tuning
from spp_jax.classify.transfer.selection import Choice
from spp_jax.data import Example
from spp_jax.models import Backbone, MapSpec, Network, Preprocessing, mask_padding
from spp_jax.models.backbones.configs import DinoV2Config
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.models.weights import weights_digest
from tests.samples import noise

SPEC, CLASSES = FeatureSpec(levels=(1,), reduction="mean", scale=16), ("reddish", "greenish")
CONFIG = FineTuning(epochs=10, learning_rate=0.1, batch_size=8)


class Grey(Backbone):
    """It starts blind to colour, so no layer on its frozen features can tell the classes."""

    def __init__(self):
        self.kernel = nnx.Param(np.repeat(noise(1, 6), 3, axis=0))
        self.bias = nnx.Param(noise(6, seed=1))

    def map_specs(self):
        return {"cells": MapSpec(spp_jax.Geometry((spp_jax.SlidingWindow(1),)), channels=6)}

    def __call__(self, images, sizes=None):
        cells = mask_padding(images, sizes) @ self.kernel[...] + self.bias[...][None, None, None]
        return {"cells": nnx.tanh(cells)}


def network():
    return Network(Grey(), preprocessing=Preprocessing((128.0,) * 3, (64.0,) * 3))


def examples(start=0, count=60):
    def image(seed):
        tint = (
            np.array([30, -30, 0]) * (-1) ** seed + 128 + np.random.default_rng(seed).integers(30)
        )
        return (tint + (5 * noise(16, 16, 1, seed=seed)).round()).astype(np.uint8)

    return [Example(str(seed), image(seed), seed % 2) for seed in range(start, start + count)]


def fit(config=CONFIG, images=None):
    return fit_classifier(network(), images or examples(), CLASSES, SPEC, c=10, fine_tune=config)


def accuracy(model):
    new = examples(1000)
    return np.mean(predict(model, [e.image for e in new]).argmax(axis=1) == [e.label for e in new])


def test_tuning_learns_what_frozen_features_lack_and_resumes_exactly(
    tmp_path, cache, monkeypatch, caplog
):
    whole = fit()
    assert accuracy(fit(False)) < 0.7 and accuracy(whole) > 0.95
    whole.save(tmp_path / "model")
    assert accuracy(spp_jax.load(tmp_path / "model", backbone=Grey())) == accuracy(whole)

    monkeypatch.setenv("SPP_JAX_CACHE", str(tmp_path / "other"))
    steps, seen, of_step = [], set(), tuning._Batches.of_step

    def interrupted(self, step):
        steps.append(step)
        seen.update(map(id, self.store.images))
        if len(steps) == 26:
            raise KeyboardInterrupt
        return of_step(self, step)

    monkeypatch.setattr(tuning._Batches, "of_step", interrupted)
    images = examples()
    with pytest.raises(KeyboardInterrupt):
        fit(images=images)
    resumed = fit(images=images)
    assert steps == [*range(26), *range(25, 60)] and "after step 25 of 60" in caplog.text
    assert weights_digest(resumed.network) == weights_digest(whole.network)
    assert len(seen) == 48  # The others check the result.


def test_several_labels_are_tuned_too():
    model = fit(images=[replace(each, label=-1, labels=(each.label,)) for each in examples()])
    said = model.predict([each.image for each in examples(1000, 10)])
    assert [each.class_ids for each in said] == 5 * [(0,), (1,)]


@pytest.mark.parametrize("outcome", ["diverged", "no gain"])
def test_the_frozen_fit_stays_if_tuning_does_worse(outcome, monkeypatch, caplog):
    start, blind = network(), network()
    start.backbone.kernel[...] = noise(3, 6)
    if outcome == "no gain":
        monkeypatch.setattr(tuning, "tuned_network", lambda *_: blind)
    config = replace(CONFIG, learning_rate=1e30)
    frozen, guarded = (
        fit_classifier(start, examples(), CLASSES, SPEC, c=10, fine_tune=each)
        for each in (False, config)
    )
    assert outcome in caplog.text and "stays frozen" in caplog.text
    assert weights_digest((guarded.network, guarded.kernel)) == weights_digest(
        (frozen.network, frozen.kernel)
    )


def test_a_lower_loss_does_not_excuse_a_lower_accuracy():
    frozen = Choice(0.3, 0.9, 1.0, 1.0)
    tuned = [(0.2, 0.89), (0.4, 0.95), (0.3, 0.9)]
    assert [guarding.is_no_worse(Choice(*each, 1.0, 1.0), frozen) for each in tuned] == [0, 0, 1]


def test_only_a_transformer_s_last_blocks_are_trained():
    config = DinoV2Config(width=8, depth=3, heads=2, hidden=16, patch=8, grid=2)
    transformer = Network(DinoV2(config, rngs=nnx.Rngs(0)))
    names = tuning.reached_weights(transformer, guarding.trained_spec(transformer, SPEC))
    assert {".".join(name.split(".")[1:3]) for name in names} == {
        "blocks.2",
        "norm.scale",
        "norm.bias",
    }


@pytest.mark.parametrize(
    ("flags", "says"),
    [(["--epochs", 2], "--epochs needs --fine-tune"), (["--fine-tune", "--epochs", 0], "positive")],
)
def test_flags_that_make_no_sense(spp, tmp_path, flags, says):
    status, _, error = spp("fit-classifier", "--data", "demo", "--out", tmp_path / "model", *flags)
    assert status == 2 and says in error
