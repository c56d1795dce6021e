import shutil

import pytest
from PIL import Image

from spp_jax import InputError, detect
from spp_jax.data import LabelWriter, open_dataset
from spp_jax.data.joining import added_examples
from tests.samples import FIXTURES, scene, scene_folder


def drafts_of(photos, folder, classes=("red", "green", "unused"), format="yolo"):
    images = sorted(photos.glob("*.png"))
    with LabelWriter(folder, format, images, classes) as labels:
        for image in images:
            labels.add(image, (96, 128), detect.Detections.of([[0, 0, 9, 9]] * 2, [2, 1], [0, 1]))
    return folder


@pytest.fixture
def photos(tmp_path):
    """Scene 3 is also a test image of the labelled dataset."""
    (tmp_path / "photos").mkdir()
    for seed in (3, 20, 21):
        Image.fromarray(scene(seed).image).save(tmp_path / "photos" / f"new{seed}.png")
    return tmp_path / "photos"


def test_classes_are_matched_by_name_and_known_images_are_left_out(tmp_path, photos, caplog):
    labelled = open_dataset(scene_folder(tmp_path / "labelled", train=3, test=1))
    drafts = open_dataset(drafts_of(photos, tmp_path / "drafts"))
    added, classes = added_examples(labelled, [drafts, drafts])
    assert classes == ("blue", "green", "red") and "brings the classes 'red'" in caplog.text
    assert [each.objects.labels.tolist() for each in added] == [[2, 1], [2, 1]]


def test_the_command_holds_out_only_the_first_datasets_images(spp, tmp_path, photos, monkeypatch):
    def stop(network, examples, classes, *_, **__):
        raise InputError(f"{sorted(each.name[:3] for each in examples)} of {classes}")

    monkeypatch.setattr(detect, "fit_detector", stop)
    data = "--data", scene_folder(tmp_path / "labelled", train=4, test=0), "--hold-out", 0.5
    more = "--add", drafts_of(photos, tmp_path / "drafts", format="coco")
    message = spp("fit-detector", *data, *more, "--backbone", FIXTURES / "network", "--out", "m")[2]
    assert "['new', 'new', 'sce', 'sce'] of ('blue', 'green', 'red')" in message


def test_drafts_copied_among_other_labels_are_refused(tmp_path, photos):
    merged = shutil.copytree(drafts_of(photos, tmp_path / "drafts"), tmp_path / "merged")
    (merged / "labels" / "mine.txt").write_text("0 0.5 0.5 0.2 0.2")
    with pytest.raises(InputError, match=r"mine\.txt.*--add"):
        open_dataset(merged)


@pytest.mark.parametrize("format", ["yolo", "coco"])
def test_drafts_are_not_saved_into_a_dataset_that_labels_the_same_images(tmp_path, photos, format):
    images = shutil.copytree(photos, tmp_path / "set" / "images")
    (tmp_path / "set" / "labels").mkdir()
    (tmp_path / "set" / "labels" / "new20.txt").write_text("0 0.5 0.5 0.2 0.2")
    with pytest.raises(InputError, match=r"new20\.txt already labels"):
        drafts_of(images, tmp_path / "set" / "drafts", format=format)
    assert len(open_dataset(drafts_of(images, tmp_path / "outside", format=format)).examples) == 3
