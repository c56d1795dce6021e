import json
import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import spp_jax
from spp_jax import InputError
from spp_jax.data import Example, Objects
from spp_jax.data.fitted import Seen, keep_back
from tests.samples import class_folders, tiny_network


def labelled(labels):
    pixels = np.random.default_rng(0).integers(256, size=(len(labels), 4, 4, 3), dtype=np.uint8)
    return [Example(str(i), pixels[i], label) for i, label in enumerate(labels)]


def names(examples):
    return {example.name for example in examples}


def test_each_class_gives_its_share_and_keeps_an_image():
    examples = labelled([0] * 50 + [1] * 10 + [2])
    fitted, held = keep_back(examples, 0.2)
    assert Counter(example.label for example in held) == {0: 10, 1: 2}
    assert len(fitted) == 49 and not names(fitted) & names(held)
    assert names(keep_back(examples[::-1], 0.2)[1]) == names(held)
    assert {example.label for example in keep_back(examples, 0.99)[0]} == {0, 1, 2}


def test_many_small_classes_still_give_the_share():
    assert len(keep_back(labelled(np.arange(100) // 2), 0.2)[1]) == 20


def test_copies_stay_on_one_side():
    examples = labelled([0, 1] * 10)
    fitted, held = keep_back(examples + [replace(e, name=f"{e.name}b") for e in examples], 0.3)
    assert len(held) == 12 and not Seen.of(fitted).fitted & Seen.of(held).fitted


def test_an_image_with_boxes_counts_for_its_rarest_class():
    def boxes(*labels):
        return Objects(
            np.ones((len(labels), 4)), np.array(labels, int), np.zeros(len(labels), bool)
        )

    objects = [boxes(0, 1)] * 4 + [boxes(0)] * 16 + [boxes()] * 4
    examples = [replace(e, objects=o) for e, o in zip(labelled([-1] * 24), objects, strict=True)]
    held = keep_back(examples, 0.25)[1]
    assert Counter(len(example.objects.labels) for example in held) == {2: 1, 1: 4, 0: 1}


@pytest.mark.parametrize(("share", "named"), [(20, "such as 0.2"), (0, "share"), (0.01, "raise")])
def test_a_share_that_cannot_work_is_refused(share, named):
    with pytest.raises(InputError, match=named):
        keep_back(labelled([0, 1] * 5), share)


def test_evaluate_knows_the_images_by_their_content(spp, tmp_path):
    data, model = class_folders(tmp_path / "data", 5), tmp_path / "model"
    tiny_network().save(backbone := tmp_path / "backbone")
    fit = "fit-classifier", "--data", data, "--out", model, "--backbone", backbone, "--scales", 48
    assert "--hold-out 0.2" in spp(*fit)[2]
    _, scores, message = spp("evaluate", model, "--data", data, "--json")
    assert "fitted on all 15 images" in message and json.loads(scores)["fitted_images"] == 15

    _, said, message = spp(*fit, "--hold-out", 0.2, "--overwrite")
    assert "3 images" in said and "no image is left" not in message
    spp_jax.load(model).save(copy := tmp_path / "copy")
    for file in shutil.copytree(data, moved := tmp_path / "moved").rglob("*.png"):
        file.rename(file.with_stem(f"x{9 - int(file.stem)}"))
    _, scores, message = spp("evaluate", copy, "--data", moved, "--json")
    assert json.loads(scores)["images"] == 3 and "was fitted on" not in message
    assert "on 12 of the 15" in spp("evaluate", copy, "--data", moved, "--split", "all")[2]
