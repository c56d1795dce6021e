import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from spp_jax import InputError, box_iou
from spp_jax.data import open_dataset
from spp_jax.detect import ProposalConfig, Proposer
from spp_jax.detect.paper import opencv
from spp_jax.detect.paper import proposer as proposals
from spp_jax.detect.paper.presets import scales_for, typical_shapes
from tests.samples import photo, scene


@pytest.mark.parametrize("method", ["selective-search", "edge-boxes", "both"])
def test_proposals_cover_objects_on_a_reduced_copy_and_are_repeatable(method):
    example, proposer = scene(0), Proposer(ProposalConfig(method, 40, side=100))
    boxes = proposer(example.image.repeat(5, axis=0).repeat(5, axis=1))
    assert box_iou(5 * example.objects.boxes, boxes).max(axis=1).min() > 0.65
    assert_array_equal(proposer(photo()), proposer(photo()))


@pytest.mark.parametrize("shape", [(1, 1), (3, 500), (60, 60)])
def test_tiny_and_blank_images_give_at_least_themselves(shape):
    boxes = Proposer(ProposalConfig("both"))(np.zeros(shape, np.uint8))
    assert [0, 0, *shape[::-1]] in boxes.tolist()


def test_cached_proposals_are_not_searched_again(cache, monkeypatch):
    first = Proposer(ProposalConfig("edge-boxes"))(photo(), cache=True)
    monkeypatch.setattr(proposals, "_search", None)
    assert_array_equal(Proposer(ProposalConfig("edge-boxes"))(photo(), cache=True), first)


def test_edge_boxes_recall_on_real_photographs(real_data):
    proposer = Proposer(ProposalConfig("edge-boxes", side=250))
    examples = open_dataset(real_data / "voc100").examples[-10:]
    best = np.concatenate(
        [box_iou(e.objects.boxes, proposer(e.image)).max(axis=1) for e in examples]
    )
    assert (best >= 0.5).mean() > 0.7


def test_a_structured_edge_model_supplies_the_edges(tmp_path, monkeypatch):
    (model := tmp_path / "model.yml").write_text("not a model")
    proposer = Proposer(ProposalConfig("edge-boxes", edge_model=str(model)))
    with pytest.raises(InputError, match=r"model\.yml: not a structured-edge model"):
        proposer(photo())
    edges, orientation = opencv._gradient_edges(scene(0).image)
    stand_in = types.SimpleNamespace(
        detectEdges=lambda _: edges,
        computeOrientation=lambda _: orientation,
        edgesNms=lambda e, _: e,
    )
    monkeypatch.setattr(opencv, "_edge_detector", lambda _: stand_in)
    blank = np.zeros((96, 128), np.uint8)
    assert box_iou(scene(0).objects.boxes, proposer(blank)).max(axis=1).min() > 0.75


def test_imported_proposals(tmp_path):
    example = open_dataset("demo", "detection").examples[0]
    np.savez(tmp_path / "a.npz", **{"train-0": [[10, 20, 50, 60]]})
    cells = np.empty((2, 1, 1), object)
    cells[0, 0, 0], cells[1, 0, 0] = "train-0", np.array([[21.0, 11, 60, 50]])
    savemat(tmp_path / "a.mat", {"images": cells[0], "boxes": cells[1]})
    for name in ("a.npz", "a.mat"):
        assert Proposer(files=[tmp_path / name])(example.image).tolist() == [[10, 20, 50, 60]]
    with pytest.raises(InputError, match="no proposals for"):
        Proposer(files=[tmp_path / "a.npz"])(photo())


@pytest.mark.parametrize(
    ("boxes", "message"),
    [(np.zeros((3, 5)), "shape"), (np.array([{}]), "not an"), (np.zeros((100_001, 4)), "limit")],
)
def test_wrong_proposal_files(tmp_path, boxes, message):
    np.savez_compressed(tmp_path / "a.npz", image=boxes)
    with pytest.raises(InputError, match=rf"a\.npz.*{message}"):
        Proposer(files=[tmp_path / "a.npz"])


@pytest.mark.parametrize("module", [None, types.ModuleType("cv2")])
def test_a_missing_or_plain_opencv_names_the_install_command(monkeypatch, module):
    monkeypatch.setitem(sys.modules, "cv2", module)
    with pytest.raises(InputError, match=r'pip install "\.\[detect\]"'):
        Proposer()(photo())


def test_the_grid_and_the_scales_follow_the_training_boxes():
    sides, weights = np.array([[0.2, 0.4]] * 5 + [[0.8, 0.8]] * 5), np.ones(10)
    assert typical_shapes(sides, weights) == ((0.2, 0.4), (0.8, 0.8))
    assert scales_for(sides, weights) == (224, 640)
    corners = np.random.default_rng(0).uniform(0, [130, 60], (200, 2))
    anywhere = np.concatenate([corners, corners + np.array([20, 40])], axis=1)
    assert box_iou(anywhere, proposals.grid_boxes((100, 150), [(0.2, 0.4)])).max(axis=1).min() > 0.5
