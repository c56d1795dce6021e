from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy.ndimage import map_coordinates

from spp_jax import Geometry, SlidingWindow, box_iou
from spp_jax.data import Example, Objects
from spp_jax.data.detections import sigmoid
from spp_jax.detect import Framing, LearnedConfig
from spp_jax.detect.box_sizes import BoxSizes
from spp_jax.detect.learned import edges
from spp_jax.detect.learned.assignment import Targets, assign, proposer_loss
from spp_jax.detect.learned.calibration import best_f1, calibrate
from spp_jax.detect.learned.head import Cells, Level, cell_centres
from spp_jax.detect.learned.mosaics import mosaic
from spp_jax.detect.learned.neighbours import with_neighbour
from spp_jax.detect.learned.preset import framing_for
from spp_jax.detect.learned.survey import Surveyed, set_aside
from spp_jax.detect.learned.tiles import answers_for, tiles_of
from tests.samples import noise, random_boxes

LEVELS = [Level(Geometry((SlidingWindow(n, n),)), 8, 1, "map", 8) for n in (8, 16)]
SIZE = (64, 96)
CENTRES = np.concatenate([cell_centres(level.geometry, SIZE) for level in LEVELS])


def objects_of(boxes, labels=None):
    labels = np.zeros(len(boxes), np.int32) if labels is None else np.array(labels, np.int32)
    return Objects(np.array(boxes, np.float32).reshape(-1, 4), labels, np.zeros(len(boxes), bool))


@pytest.mark.parametrize("framing", [Framing(128), Framing(128, 0.9, 48, whole=False)])
def test_a_mosaic_s_boxes_are_where_its_objects_are(framing):
    pixels, box = np.zeros((300, 400, 3), np.uint8), (40, 90, 160, 170)
    pixels[90:170, 40:160, 0] = 255
    source, counted = (Image.fromarray(pixels), objects_of([box])), 0
    for seed in range(20):
        made, found = mosaic([source], LearnedConfig(framing=framing), np.random.default_rng(seed))
        is_red = made[..., 0].astype(int) - made[..., 1] > 40
        ys, xs = np.mgrid[:128, :128] + 0.5

        def covered(margin, boxes=found.boxes, xs=xs, ys=ys):
            x0, y0, x1, y1 = (boxes + margin * np.array([-1, -1, 1, 1])).T[:, :, None, None]
            return ((xs > x0) & (xs < x1) & (ys > y0) & (ys < y1)).any(axis=0)

        assert is_red[covered(-1.5)].all()
        assert not is_red[~covered(1.5)].any()
        counted += (~found.difficult).sum()
    assert counted >= 10


def test_a_neighbour_is_pasted_beside_an_object_and_labelled():
    red, blue = Image.new("RGB", (60, 60), "red"), np.zeros((128, 128, 3), np.uint8)
    blue[30:90, 10:50, 2] = 255
    first, donors = objects_of([[10, 30, 50, 90]]), objects_of([[10, 10, 50, 50]], [1])
    for seed in range(10):
        made, found = with_neighbour(blue, first, red, donors, np.random.default_rng(seed))
        x0, y0, x1, y1 = found.boxes[1].astype(int)
        assert (found.labels.tolist(), 35 <= x0 <= 50) == ([0, 1], True)
        assert made[y0:y1, x0:x1, 0].mean() > 200
        assert not made[:, : x0 - 7, 0].any()


@pytest.mark.parametrize("size", [(3000, 4000), (700, 90), (641, 640)])
def test_every_small_object_is_whole_in_a_tile_that_answers_for_it(size):
    framing = Framing(512, 0.8, 64, whole=False)
    corners = np.random.default_rng(0).random((500, 2)) * (np.array(size[::-1]) - 75)
    boxes, answers = np.concatenate([corners, corners + 75], axis=1), np.zeros(500, int)
    for tile in tiles_of(size, framing):
        own = boxes[answers_for(tile, False, boxes, framing)]
        # Near a boundary two tiles answer, and the edge of one may be a few pixels short.
        assert_allclose(tile.to_image(tile.from_image(own)), own, atol=5)
        answers += answers_for(tile, False, boxes, framing)
    assert answers.min() == 1
    assert answers.mean() < 1.1


@pytest.mark.parametrize(
    ("image", "lengths", "expected"),
    [
        ((640, 480), [400], (320, False, True)),
        ((640, 480), [24, 60], (576, False, True)),
        ((4000, 3000), [400], (448, False, True)),
        ((4000, 3000), [30], (512, True, False)),
        ((4000, 3000), [30, 900], (512, True, True)),
    ],
)
def test_the_framing_follows_the_boxes(image, lengths, expected):
    sides = np.repeat(lengths, 2).reshape(-1, 2).astype(float)
    framing = framing_for(
        BoxSizes(sides, np.broadcast_to(image, sides.shape), np.arange(len(sides)))
    )
    assert (framing.side, bool(framing.tile_zoom), framing.whole) == expected


def some_cells():
    reach = np.exp(2 + 0.5 * noise(len(CENTRES), 4)) * np.array([-1, -1, 1, 1], np.float32)
    return Cells(noise(len(CENTRES), 2, seed=1), np.tile(CENTRES, 2) + reach)


def test_an_object_takes_the_cells_inside_it_that_fit_it_best():
    cells, box = some_cells(), np.array([[18, 10, 48, 42]], np.float32)
    boxes = np.concatenate([box, [[70.5, 40.5, 72.5, 42.5], [0, 0, 0, 0]]], dtype=np.float32)
    targets = Targets(boxes, np.array([1, 0, 0]), np.zeros(3, bool))
    chosen, wanted = jax.device_get(jax.jit(lambda *x: assign(*x, LEVELS, SIZE))(cells, targets))
    overlaps = box_iou(box, cells.boxes)[0]
    is_inside = ((box[:, :2] <= CENTRES) & (box[:, 2:] >= CENTRES)).all(axis=1)
    merits = sigmoid(cells.logits[:, 1]) ** 0.5 * overlaps**6 * is_inside
    best = np.argsort(-merits)[:10]
    assert chosen[0].tolist() == best.tolist()
    assert_allclose(wanted[0], merits[best] / merits.max() * overlaps[best].max(), rtol=1e-3)
    # A speck that holds no cell's centre gets the nearest cell, and padding gets none.
    assert CENTRES[chosen[1][wanted[1] > 0]].tolist() == [[68, 44]]
    assert not wanted[2].any()


def test_cells_on_a_difficult_object_are_not_taught_that_it_is_background():
    cells = some_cells()
    targets = Targets(np.array([[0, 0, 32, 32]], np.float32), np.array([1]), np.array([True]))

    def loss(logits):
        return proposer_loss(Cells(logits, jax.numpy.asarray(cells.boxes)), targets, LEVELS, SIZE)[
            0
        ][0]

    is_taught = np.asarray(jax.jit(jax.grad(loss))(cells.logits)) != 0
    assert is_taught[:, 0].all()
    assert (is_taught[:, 1] == (CENTRES > 32).any(axis=1)).all()


def test_small_windows_are_sampled_as_scipy_interpolates():
    cells, boxes = noise(8, 12, 2), random_boxes(5, 40, 40).astype(np.float32)
    sampled = edges.sample_windows(cells, LEVELS[0].geometry, boxes)
    for (x0, y0, x1, y1), ours in zip(boxes, sampled, strict=True):
        ys, xs = (
            ((a + b) / 2 + (b - a) * edges._PLACES) / 8 - 0.5 for a, b in ((y0, y1), (x0, x1))
        )
        places = np.meshgrid(ys, xs, indexing="ij")
        expected = map_coordinates(cells[..., 1], places, order=1, mode="grid-constant")
        assert_allclose(ours[..., 1], expected, atol=1e-4)


def test_calibration_recovers_true_probabilities_and_cuts_near_the_best_f1():
    evidence = 2 * noise(20_000, 3)
    chances = sigmoid(evidence @ [1.0, 1.0, 0.5] - 4)
    is_hit = np.random.default_rng(1).random(len(chances)) < chances
    objects = is_hit.sum() + 500
    calibration = calibrate(evidence, is_hit, objects)
    scores = calibration.score(evidence)
    assert_allclose(calibration.probability(scores), chances, atol=0.05)
    at_zero = 2 * is_hit[scores > 0].sum() / ((scores > 0).sum() + objects)
    assert at_zero > best_f1(scores, is_hit, objects) - 0.01


def test_a_rare_class_is_never_held_out():
    def image(label):
        return Surveyed(Example("", "", objects=objects_of([[0, 0, 9, 9]], [label])), (64, 64), "")

    images = [*map(image, 38 * [0]), *(replace(image(1), size=(64, 65)) for _ in range(2))]
    for seed in range(20):
        starting, held = set_aside(images, Framing(), seed)
        assert (len(starting), [each.classes for each in held]) == (34, 6 * [{0}])
    assert not set_aside(images[:2], Framing(), 0)[1]
    empty = Surveyed(Example("", "", objects=objects_of([])), (64, 64), "")
    for seed in range(10):
        (held,) = set_aside([*images[:4], empty, empty], Framing(), seed)[1]
        assert held.classes
