from collections import Counter

import numpy as np
import pytest

from spp_jax.data import Example, Objects
from spp_jax.detect import Detections, score_detections
from spp_jax.detect.diagnosis import Cutoff, diagnose, sweep
from spp_jax.metrics.answers import Answers
from spp_jax.metrics.mending import gains, mended
from spp_jax.metrics.tallies import NOTHING, by_class, by_size, confusions, total
from spp_jax.metrics.verdicts import ERRORS, Outcome, judge
from spp_jax.viz.report.confusion import MOST_CLASSES, confusion_matrix
from spp_jax.viz.report.gallery import MOST_IMAGES, choose
from tests.samples import random_boxes

CLASSES = ("a", "b", "c")


def image(*objects):
    """Each object is a box, a label, and perhaps "difficult" or "crowd"."""
    flags = np.array([(len(each) > 2, "crowd" in each) for each in objects], bool).reshape(-1, 2)
    boxes = np.array([each[0] for each in objects], np.float32).reshape(-1, 4)
    labels = np.array([each[1] for each in objects], np.int32)
    return Example("x", "x.jpg", objects=Objects(boxes, labels, flags[:, 0], crowd=flags[:, 1]))


def guesses(*rows):
    return Detections.of(*zip(*rows, strict=True))


def square(x, side=10):
    return [x, 0, x + side, side]


def keys(outcomes):
    return [Outcome(each).key for each in outcomes]


def random_images(seed, count=25):
    random, examples, found = np.random.default_rng(seed), [], []
    for number in range(count):
        boxes = random_boxes(random.integers(6), 200, 150, 100 * seed + number).tolist()
        flags = [[(), (), (), ("difficult",), ("crowd",)][random.integers(5)] for _ in boxes]
        objects = [(b, random.integers(3), *f) for b, f in zip(boxes, flags, strict=True)]
        rows = [(box, random.integers(3)) for box in random_boxes(2, 200, 150, seed + number)]
        for box, label, *_ in objects:
            sides = np.tile(np.subtract(box[2:], box[:2]), 2)
            for _ in range(random.integers(4)):
                moved = (box + sides * random.normal(0, 0.17, 4)).round()
                rows.append((moved, label if random.random() < 0.7 else random.integers(3)))
        rows = [(box, round(random.normal(0.5), 1), label) for box, label in rows]
        examples.append(image(*objects))
        found.append(guesses(*rows[random.integers(3) :]))
    return found, examples


def area(box):
    return max(box[2] - box[0], 0) * max(box[3] - box[1], 0)


def shared(a, b):
    return area([max(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), min(a[3], b[3])])


def naive_verdicts(found, truth):
    """One box at a time, best first."""
    objects = range(len(truth.labels))
    fates = ["ignored" if hard else "missed" for hard in truth.difficult]
    kinds, aims = [], []
    for box, label in zip(found.boxes.tolist(), found.labels, strict=True):
        ious = [
            shared(box, t) / (area(box) + area(t) - shared(box, t)) for t in truth.boxes.tolist()
        ]
        own, other = (
            max(
                ((ious[j], -j) for j in objects if (truth.labels[j] == label) == same),
                default=(0, 0),
            )
            for same in (True, False)
        )
        crowds = truth.boxes[truth.crowd & (truth.labels == label)].tolist()
        in_crowd = any(shared(box, each) >= area(box) / 2 > 0 for each in crowds)
        if own[0] >= 0.5 and fates[-own[1]] == "missed":
            kind = fates[-own[1]] = "right"
        elif in_crowd or (own[0] >= 0.5 and truth.difficult[-own[1]]):
            kind = "ignored"
        elif own[0] >= 0.5:
            kind = "duplicate"
        elif other[0] >= 0.5:
            kind = "wrong_class"
        else:
            kind = "loose_box" if own[0] >= 0.1 else "background"
        kinds.append(kind)
        aims.append(-(other if kind == "wrong_class" else own)[1])
    for cause in ("wrong_class", "loose_box"):
        for kind, aim in zip(kinds, aims, strict=True):
            if kind == cause and fates[aim] == "missed":
                fates[aim] = cause
    return kinds, fates


HAND_MADE = (
    guesses(
        (square(0), 9, 0),
        (square(1), 8, 0),
        (square(20), 7, 1),
        (square(45), 6, 0),
        (square(400, 100), 5, 1),
        (square(80), 4, 0),
        (square(110), 3, 0),
        (square(200, 40), -1, 0),
    ),
    image(
        (square(0), 0),
        (square(20), 0),
        (square(40), 0),
        (square(200, 40), 0),
        (square(80), 0, "difficult"),
        (square(100, 60), 0, "crowd"),
    ),
)


def test_one_error_of_each_kind():
    (verdicts,) = every = diagnose(*zip(HAND_MADE), Cutoff()).verdicts
    wrong = ["duplicate", "wrong_class", "loose_box", "background"]
    assert keys(verdicts.of_boxes) == ["right", *wrong, "ignored", "ignored"]
    assert keys(verdicts.of_objects) == ["right", *wrong[1:3], "missed", "ignored", "ignored"]
    first, second = by_class(every, 2)
    assert (first.found, first.missed, first.false_alarms) == (1, 3, 2)
    assert (first.precision, first.recall, first.f1) == pytest.approx((1 / 3, 1 / 4, 2 / 7))
    assert (second.false_alarms, second.precision, second.recall) == (2, 0, None)
    assert confusions(every) == {(0, 0): 1, (0, 1): 1, (0, -1): 2, (-1, 0): 2, (-1, 1): 1}
    sizes = {name: (t.found, t.missed, t.false_alarms) for name, t in by_size(every).items()}
    assert sizes == {"small": (1, 2, 3), "medium": (0, 1, 0), "large": (0, 0, 1)}
    assert verdicts.error_count == 5


def test_gains_worked_by_hand():
    """Class 0's four objects rank hit, duplicate, loose, and the hit below the threshold."""
    found, example = HAND_MADE
    diagnosis = diagnose([found.take([0, 1, 2, 3, 4, 7])], [example], Cutoff())
    after = {
        Outcome.MISSED: 1 + 1,
        Outcome.WRONG_CLASS: 1 + 2 / 3 + 3 / 5,
        Outcome.LOOSE_BOX: 1 + 3 / 4 + 3 / 4,
        Outcome.DUPLICATE: 1 + 2 / 3,
        Outcome.BACKGROUND: 1 + 2 / 4,
    }
    expected = {kind: (value - (1 + 2 / 4)) / 4 for kind, value in after.items()}
    assert dict(gains(*vars(diagnosis).values(), "area")) == pytest.approx(expected)


def test_with_coco_s_metric_the_gain_is_in_ap50():
    found, example = guesses(([0, 0, 10, 6], 1, 0)), image((square(0), 0), (square(20), 0))
    diagnosis = diagnose([found], [example], Cutoff())
    assert dict(gains(*vars(diagnosis).values(), "coco"))[Outcome.MISSED] == pytest.approx(50 / 101)


@pytest.mark.parametrize("seed", range(5))
def test_verdicts_equal_a_naive_loop_and_add_up(seed):
    found, examples = random_images(seed)
    diagnosis = diagnose(found, examples, Cutoff(threshold=0))
    truths, counts = [example.objects for example in examples], Counter()
    for each, kept, truth, verdicts in zip(
        found, diagnosis.reported, truths, diagnosis.verdicts, strict=True
    ):
        kinds, fates = naive_verdicts(each.take(kept), truth)
        assert (keys(verdicts.of_boxes), keys(verdicts.of_objects)) == (kinds, fates)
        counts.update(kinds)
    assert set(counts) == {outcome.key for outcome in Outcome} - {"missed"}
    tallies, pairs = by_class(diagnosis.verdicts, 3), confusions(diagnosis.verdicts)
    for label, tally in enumerate(tallies):
        wanted = sum(((t.labels == label) & ~t.difficult).sum() for t in truths)
        row, column = (sum(n for pair, n in pairs.items() if pair[i] == label) for i in (0, 1))
        assert tally.found + tally.missed == wanted == row
        assert (tally.found, tally.found + tally.false_alarms) == (pairs[label, label], column)
    overall = total(tallies)
    assert overall == total(list(by_size(diagnosis.verdicts).values()))
    assert overall.found + overall.false_alarms == counts.total() - counts["ignored"]


@pytest.mark.parametrize("metric", ["voc07", "area", "coco"])
def test_a_gain_is_what_scoring_the_mended_detections_gives(metric):
    def mean(found):
        scores = score_detections(found, examples, CLASSES, metric)
        return scores.at_overlaps.get("AP50", scores.mean)

    found, examples = random_images(7)
    parts = vars(diagnose(found, examples, Cutoff())).values()
    for kind, gain in gains(*parts, metric):
        scenes = [mended(*each, kind) for each in zip(*parts, strict=True)]
        after = [Detections.of(scene.boxes, scene.scores, scene.labels) for scene in scenes]
        assert gain == pytest.approx(mean(after) - mean(found))
        assert gain >= 0


def test_mending_every_kind_leaves_no_error():
    (scene,) = diagnose(*zip(HAND_MADE), Cutoff()).scenes
    for kind in ERRORS:
        reported = np.flatnonzero(scene.scores > 0)
        scene = mended(scene, reported, judge(scene.keeping(reported)), kind)
    (tally,) = by_class([judge(scene)], 1)
    assert (tally.found, tally.missed, tally.false_alarms) == (4, 0, 0)


FLAGS = [
    {},
    {"conf": 0.6},
    {"threshold": -0.5},
    {"all_labels": True},
    {"conf": 0.4, "threshold": 0},
]


@pytest.mark.parametrize("flags", FLAGS)
def test_the_boxes_that_count_are_those_that_detect_reports(flags):
    cutoff = Cutoff(**flags)
    for found in random_images(1)[0]:
        ours, theirs = found.take(cutoff.indices(found)), cutoff.reported(found)
        assert sorted(map(repr, ours)) == sorted(map(repr, theirs))


@pytest.mark.parametrize(("flags", "flag"), [({"conf": 0.5}, "conf"), ({}, "threshold")])
def test_a_sweep_gives_what_the_flag_would(flags, flag):
    found, examples = random_images(2, 10)
    swept = sweep(found, diagnose(found, examples, Cutoff(**flags)), 3, Cutoff(**flags))
    assert swept.is_confidence == (flag == "conf")
    for index in range(0, len(swept.thresholds), 5):
        cutoff = Cutoff(**{flag: swept.thresholds[index]})
        tallies = by_class(diagnose(found, examples, cutoff).verdicts, 3)
        assert [tally.found for tally in tallies] == swept.found[:, index].tolist()
        assert [tally.false_alarms for tally in tallies] == swept.false_alarms[:, index].tolist()


def test_a_classifier_s_answers_against_scikit_learn():
    from sklearn import metrics

    random = np.random.default_rng(0)
    truth, given, chances = (
        random.integers(4, size=80),
        random.integers(-1, 4, 80),
        random.random(80),
    )
    answers = Answers(truth, given, chances, chances, (truth != given).astype(int))
    ours = [(each.precision, each.accuracy, each.f1, each.images) for each in answers.by_class(4)]
    theirs = metrics.precision_recall_fscore_support(truth, given, labels=range(4))
    assert np.array(ours) == pytest.approx(np.transpose(theirs))
    assert answers.mean_class_accuracy == pytest.approx(theirs[1].mean())
    matrix = metrics.confusion_matrix(truth, given, labels=range(4))
    assert [[answers.confusions()[a, b] for b in range(4)] for a in range(4)] == matrix.tolist()
    wrong = [i for i in np.argsort(-chances) if given[i] not in (truth[i], NOTHING)]
    assert answers.mistakes().tolist() == wrong


def test_of_many_classes_the_matrix_names_the_most_confused():
    pairs = Counter({(label, label): 5 for label in range(100)})
    pairs.update({(90, 70): 9, (80, NOTHING): 2, **{(90, label): 1 for label in range(40)}})
    matrix = confusion_matrix(pairs, [f"c{label}" for label in range(100)], "background")
    titles = [line.title for line in matrix.columns]
    assert titles[-4:] == ["c70", "c90", f"{100 - MOST_CLASSES} others", "background"]
    rows = {line.title: [cell.times for cell in cells] for line, cells in matrix.rows}
    assert (rows["c90"][-4:-2], sum(rows["c90"]), rows[titles[-2]][-1]) == ([9, 5], 54, 2)
    assert [line.title for line in matrix.commonest[0][:2]] == ["c90", "c70"]


def test_a_gallery_is_bounded_but_has_the_rare_errors():
    chosen = choose(range(5000), [4999], [range(4000), [4500, 4501]])
    assert (len(chosen), chosen[:2], chosen[-3:]) == (MOST_IMAGES, [0, 1], [4500, 4501, 4999])
