from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from flax import nnx
from huggingface_hub import constants
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import spp_jax
from experiments import pack_detector
from spp_jax import InputError, detect
from spp_jax.cli.detector_flags import LearnedFlags
from spp_jax.cli.learned_settings import cost_of_accurate, settings_for
from spp_jax.cli.main import main
from spp_jax.cli.overrides import overridden
from spp_jax.detect.learned import costs, descent, stages
from spp_jax.detect.learned.accurate import Planner, accurate_settings
from spp_jax.detect.learned.config import Patches
from spp_jax.detect.learned.details import window_patches
from spp_jax.detect.learned.head import Cells
from spp_jax.detect.learned.inference import fused
from spp_jax.detect.learned.joining import with_patches
from spp_jax.detect.learned.mirroring import agreed_logits
from spp_jax.detect.learned.store import MosaicStore
from spp_jax.export.programs import program_of
from spp_jax.export.session import Session
from spp_jax.export.writing import serialised
from spp_jax.models.backbones.joined import _cells_as_patches, _on_cells
from spp_jax.models.pretrained import shipped
from spp_jax.models.storage.bundle import read_bundle
from spp_jax.models.weights import weights_digest
from tests.samples import FIXTURES, photo, scene, scene_folder

RESNET, DINOV2 = (str(FIXTURES.with_name("format3") / name) for name in ("resnet", "dinov2"))
TINY = "patches.blocks=1 widths=8,8 depths=0,1 windows_kept=8 refinements=1 edge_windows=4"
SCENES, IMAGE = [scene(seed) for seed in range(8)], scene(50).image[:64, 16:80]


def command(root, out):
    flags = "--preset accurate --side 64 --epochs 16 --set", TINY
    networks = "--backbone", RESNET, "--transformer", DINOV2
    paths = "--data", str(root / "data"), "--out", str(root / out)
    return ["fit-detector", *paths, *networks, *" ".join(flags).split()]


def quick_to_compile(*_):
    return optax.sgd(1e-3)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """Two images hold none out, which spares the programs that only check."""
    root = tmp_path_factory.mktemp("accurate")
    scene_folder(root / "data", train=2, test=1)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(stages, "first_stage_optimiser", quick_to_compile)
        assert main(command(root, "model")) == 0
    return root


@pytest.fixture(scope="module")
def detector(root):
    return spp_jax.load(root / "model")


def test_a_fit_trains_the_stem_and_the_svms_on_patches_and_resumes(root, detector, monkeypatch):
    monkeypatch.setattr(descent.Descent, "_prefetched", lambda _, __, steps: (1 / 0 for _ in steps))
    monkeypatch.setattr(stages, "first_stage_optimiser", quick_to_compile)
    assert main(command(root, "again")) == 0
    assert weights_digest(spp_jax.load(root / "again").parts) == weights_digest(detector.parts)
    assert detector.config.windows.pooling[-1].layer == "patches"
    assert np.abs(detector.svms.kernel[-14 * 8 :]).min() > 0
    assert np.abs(detector.head["details.input.bias"]).min() > 0


def test_the_mirror_image_gets_the_mirrored_boxes(detector):
    ours, theirs = (detector.detect(each, threshold=-99) for each in (IMAGE, IMAGE[:, ::-1]))
    assert len(ours) > 1
    assert_allclose(ours.scores, theirs.scores, atol=1e-3)
    assert_allclose(
        ours.boxes, [64, 0, 64, 0] + [-1, 1, -1, 1] * theirs.boxes[:, [2, 1, 0, 3]], atol=0.01
    )
    assert not replace(detector.config, mirror=False).for_detecting().shows_mirror


def test_its_export_and_its_tiles_find_what_it_finds(detector):
    found = detector.detect(IMAGE, threshold=-99)
    (columns,) = Session(serialised(program_of(detector), None), "it")(IMAGE)["output0"]
    columns = columns[:, : len(found)]
    assert_allclose(columns[4:].max(axis=0), found.probabilities, rtol=1e-2)
    assert_allclose(columns[2:4].T, found.boxes[:, 2:] - found.boxes[:, :2], atol=0.05)
    tiled = replace(
        detector, config=replace(detector.config, framing=detect.Framing(64, 1.0, 0, False))
    )
    tiled.__dict__["_find"] = detector._find  # The same program.
    twice = tiled.detect(np.concatenate([IMAGE, IMAGE]), threshold=-99)
    for shift in (0, 64):
        moved = found.boxes[:1] + np.array([[0, shift, 0, shift]])
        assert spp_jax.box_iou(moved, twice.boxes).max() > 0.99


def test_a_warm_start_brings_the_preset_and_needs_no_hub(root, detector, monkeypatch):
    flags = LearnedFlags(start_from=str(root / "model"), side=64, minutes=5)
    network, config, start = settings_for(SCENES, None, flags, "unused", 0)
    assert (config.patches, config.mirrored_pass) == (detector.config.patches, True)
    monkeypatch.setattr(MosaicStore, "fill", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):  # Every check of the layers has passed.
        detect.fit_detector(network, SCENES, detector.classes, config, start_from=start)
    with pytest.raises(InputError, match="fitted with --preset accurate"):
        settings_for(SCENES, "learned", flags, "unused", 0)


def test_a_packed_detector_takes_dinov2_from_the_hub(root, tmp_path, monkeypatch):
    hub, file = (
        {"hf:a/b@1": read_bundle(FIXTURES.with_name("format3") / "dinov2")},
        tmp_path / "it.npz",
    )
    whole = read_bundle(root / "model")
    with monkeypatch.context() as patched:
        patched.setattr(shipped, "read_from_hub", hub.get)
        pack_detector.main(root / "model", file, "hf:a/b@1")
        with np.load(file) as stored:
            assert not [name for name in stored if "transformer" in name]
        description, arrays = shipped.read_shipped(file)
        assert (description["network"], arrays.keys()) == (
            whole.description["network"],
            whole.arrays.keys(),
        )
        for name in filter(lambda name: "transformer" in name, arrays):
            assert_array_equal(arrays[name], whole.arrays[name])
        hub["hf:a/b@1"].arrays["network.backbone.norm.bias"] = np.ones(8, np.float32)
        with pytest.raises(InputError, match="does not have the weights of hf:a/b@1"):
            pack_detector.main(root / "model", file, "hf:a/b@1")
    go_offline(monkeypatch, tmp_path)
    with pytest.raises(
        InputError, match=r"it takes its transformer from the hub: a/b is not in.*snapshots.1$"
    ):
        shipped.read_shipped(file)


def go_offline(monkeypatch, tmp_path):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "empty"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ([], "--transformer names: facebook/dinov2-small is not in the cache"),
        (["--transformer", RESNET], "must be a DINOv2"),
        (["--transformer", DINOV2], "blocks must be from 1 to DINOv2's 1"),
        (["--transformer", DINOV2, "--set", "patches.blocks=1", "patches.stride=8"], "stride 8"),
        (["--backbone", DINOV2], "convolutional"),
        (["--train-backbone"], "--train-backbone"),
        (["--minutes", 5, "--epochs", 2], "give one"),
        (["--preset", "learned", "--minutes", 5], "--minutes is for --preset accurate"),
        (["--rcnn"], "not for accurate"),
    ],
)
def test_what_cannot_work_is_refused(spp, tmp_path, monkeypatch, flags, named):
    go_offline(monkeypatch, tmp_path)
    data, out = scene_folder(tmp_path / "data", 2, 1), tmp_path / "model"
    usual = "--data", data, "--out", out, "--preset", "accurate", "--backbone", RESNET
    status, _, message = spp("fit-detector", *usual, *flags)
    assert (status, named in message, out.exists()) == (2, True, False), message


@pytest.mark.parametrize(
    "setting",
    [
        "widths",
        "width=3",
        "widths=a",
        "epochs=1.5",
        "mirror=1",
        "nms_iou=NaN",
        "svm=1",
        "seed.x=1",
        "windows.pooling=1",
    ],
)
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(InputError, match=f"--set.*{setting}"):
        overridden(detect.LearnedConfig(), [setting])


def test_a_setting_may_be_spelt_with_hyphens_as_flags_are():
    assert overridden(detect.LearnedConfig(), ["tuned-share=0.5"]).tuned_share == 0.5


def test_the_plan_fills_its_time_and_a_small_dataset_ends_early(monkeypatch):
    monkeypatch.setattr(costs.bfloat16, "is_faster", lambda: True)
    network = spp_jax.load("sppnet-voc").network
    usual = detect.preset_config("learned", network, SCENES)
    base = accurate_settings(
        replace(usual, framing=detect.Framing(576), mosaics_per_image=1.65, epochs=16)
    )
    for count in (500, 2000, 8000):
        planner = Planner(network, SCENES[:1] * count)
        planner.__dict__["_usual_size"] = (480, 640)
        plans = [planner.sized(base, minutes) for minutes in (60, 120)]
        assert 0.8 * 3600 < planner.seconds(plans[0]) <= 3600 < planner.seconds(plans[1]) <= 7200
    coarse = planner.sized(replace(base, patches=Patches((6, 12), 32)))
    assert coarse.epochs * coarse.mosaics_per_image > plans[0].epochs * plans[0].mosaics_per_image
    few = detect.preset_config("accurate", network, SCENES)
    assert few.epochs * few.mosaics_per_image == 4 * usual.epochs * usual.mosaics_per_image
    minutes = round(Planner(network, SCENES).seconds(few) / 60)
    fitted = replace(spp_jax.load("sppnet-voc"), config=usual)
    assert minutes < 45 and f"about {minutes} min" in cost_of_accurate(fitted, SCENES)


def test_a_processor_without_bfloat16_gets_less_training_in_the_same_hour(monkeypatch):
    network = spp_jax.load("sppnet-voc").network
    base = accurate_settings(replace(detect.preset_config("learned", network, SCENES), epochs=14))
    planner, visits = Planner(network, SCENES[:1] * 4000), []
    planner.__dict__["_usual_size"] = (96, 128)
    for is_faster in (False, True):
        monkeypatch.setattr(costs.bfloat16, "is_faster", lambda answer=is_faster: answer)
        plan = planner.sized(base)
        assert 0.8 * 3600 < planner.seconds(plan) <= 3600
        visits.append(plan.epochs * plan.mosaics_per_image)
    assert 1.3 * visits[0] < visits[1]


def test_patches_are_dinov2_s_own_of_the_resized_image_and_padding_is_not_seen():
    stride, dinov2 = 32, spp_jax.load(DINOV2)
    dinov2.preprocessing = replace(dinov2.preprocessing, mean=(90.0, 128.0, 160.0))
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(
            "spp_jax.detect.learned.joining.restore_network", lambda _: nnx.clone(dinov2)
        )
        network = with_patches(spp_jax.load(RESNET), Patches((1,), stride, DINOV2))
    image, padded = photo(64, 96)[None], np.full((1, 96, 96, 3), 255, np.uint8)
    padded[:, :64] = image

    @jax.jit
    def three_ways(network, dinov2):
        narrow = network.backbone.narrow_maps(network.normalised(image))
        resized = _cells_as_patches(image.astype(np.float32), stride, 14)
        beside_padding = network.maps(padded, np.array([[64, 96]]))["patches"][:, : 64 // stride]
        return (
            resized,
            dinov2.maps(resized)["stride14"],
            network.backbone.widened(narrow)["patches"],
            beside_padding,
        )

    resized, expected, *ours = three_ways(network, dinov2)
    square = Image.fromarray(image[0, stride : 2 * stride, -stride:])
    assert_allclose(
        resized[0, 14:28, -14:], square.resize((14, 14), Image.Resampling.BILINEAR), atol=1.5
    )
    assert_allclose(np.stack(ours), np.stack([expected, expected]), atol=1e-4)


def test_coarse_patches_are_interpolated_at_the_centres_of_finer_cells():
    coarse = spp_jax.Geometry((spp_jax.SlidingWindow(32, 32),))
    fine = spp_jax.Geometry((spp_jax.SlidingWindow(31, 16, (0, 15)),))
    centres = np.mgrid[:3, :4].transpose(1, 2, 0)[None] * np.float32(32) + 15.5
    expected = np.clip(np.mgrid[:6, :8].transpose(1, 2, 0) * 16 + 15, 15.5, [[[79.5, 111.5]]])
    assert_allclose(_on_cells(centres, coarse, fine, (6, 8))[0], expected, atol=1e-4)


def test_a_window_s_patches_are_its_pixels_standardised():
    pixels = photo(40, 40)
    (ours,) = jax.jit(window_patches, static_argnums=(2, 3))(
        pixels, np.array([[8.0, 4, 20, 16]]), 3, 4
    )
    crop = pixels[4:16, 8:20].astype(float)
    crop = (crop - crop.mean()) / np.hypot(crop.std(), 8)
    assert_allclose(ours[2, 1], crop[8:, 4:8].ravel(), atol=1e-4)


def test_views_average_their_probabilities_and_like_windows_their_sides():
    boxes = np.array([[0, 0, 10, 10], [0, 0, 10, 12], [20, 20, 30, 30]], np.float32)
    chances = np.array([[0.2], [0.6], [0.8]], np.float32)
    logits = np.log(chances / (1 - chances))
    views = Cells(logits, boxes), Cells(logits[:1], boxes[:1])
    agreed = jax.jit(lambda it: jax.nn.sigmoid(agreed_logits(it, boxes[::2], (64, 64))))(views)
    assert_allclose(agreed, [[(0.6 + 0.2) / 2], [0.8 / 2]], atol=1e-5)
    assert_allclose(jax.jit(fused)(boxes[:1], boxes, logits.T), [[0, 0, 10, 11.5]], atol=1e-5)
