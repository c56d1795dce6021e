"""Rare classes, and the probabilities and thresholds of several labels, on made-up features."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn.metrics import f1_score, precision_recall_fscore_support

from spp_jax.classify.transfer import selection, svm
from spp_jax.classify.transfer.calibration import best_threshold, fit_sigmoids
from spp_jax.classify.transfer.feedback import report_classes
from spp_jax.classify.transfer.likeness import likeness_of
from spp_jax.classify.transfer.solving import solve
from spp_jax.classify.transfer.targets import Goal
from spp_jax.data import Example
from spp_jax.metrics.label_answers import LabelAnswers
from tests.samples import noise

NAMES = ("common", "usual", "rare")


def rows_of(members, seed):
    rows = noise(len(members), 300, seed=seed) + 0.2 * members @ noise(3, 300, seed=99)
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def fitted(counts, is_balanced):
    labels = np.repeat(range(3), counts)
    goal = Goal(NAMES, is_balanced=is_balanced)
    targets = goal.targets([Example("", "", label) for label in labels])
    return solve(selection.assess(rows_of(np.eye(3)[labels], 0), targets, None)), targets


def chances(solution, labels):
    margins = rows_of(np.eye(3)[labels], 1) @ solution.kernel + solution.bias
    return softmax(solution.sharpness * margins, axis=1)


def test_a_rare_class_is_found_and_the_probabilities_hold_for_equal_classes():
    labels = np.arange(900) % 3
    equal, natural = (chances(fitted([150, 60, 9], each)[0], labels) for each in (True, False))
    found = [(each.argmax(axis=1) == labels)[labels == 2].mean() for each in (equal, natural)]
    assert found[0] > found[1] + 0.25
    assert_allclose(equal.mean(axis=0), 1 / 3, atol=0.08)
    assert equal.max(axis=1).mean() == pytest.approx((equal.argmax(1) == labels).mean(), abs=0.06)


def test_weighing_changes_nothing_for_classes_of_one_size():
    equal, natural = (fitted([20, 20, 20], each)[0] for each in (True, False))
    assert_array_equal(equal.kernel, natural.kernel)
    assert_array_equal(equal.bias, natural.bias)
    assert equal.sharpness == pytest.approx(natural.sharpness)


def test_the_class_that_is_missed_is_named(caplog):
    solution, targets = fitted([150, 60, 4], False)
    report_classes(targets, solution.scores)
    assert "from 4 images ('rare') to 150 ('common')" in caplog.text
    assert caplog.text.count("cross-validation finds") == caplog.text.count("'rare' has 4") == 1


def test_a_class_that_the_check_of_fine_tuning_hardly_sees_is_named(caplog):
    targets = Goal(NAMES).targets([Example("", "", k) for k in np.repeat(range(3), [40, 20, 2])])
    report_classes(targets, [1.0, 1.0, 1.0])
    assert "was checked" not in caplog.text
    report_classes(targets.scoring(np.arange(62) % 5 == 2), [1.0, 1.0, np.nan])
    assert "fewer than 3 images of 'rare'," in caplog.text


def test_the_sample_that_chooses_c_keeps_a_rare_class(monkeypatch):
    monkeypatch.setattr(selection, "_MOST_FOR_C", 50)
    labels = np.repeat([0, 1], [2000, 4])
    assert np.bincount(labels[selection.sample_for_c(labels)]).tolist() in ([50, 4], [49, 4])


def test_sigmoids_recover_the_true_ones_and_the_threshold_has_the_best_f1():
    margins = noise(6000, 2)
    truth = expit(margins * [4, 1.5] + [-1, -3])
    signs = np.where(np.random.default_rng(1).random(truth.shape) < truth, 1, -1)
    assert_allclose(fit_sigmoids(margins, signs, signs), [[4, 1.5], [-1, -3]], atol=0.25)
    for own, has in zip(truth.T, signs.T > 0, strict=True):
        best = max(f1_score(has, own >= cut) for cut in np.linspace(0.05, 0.95, 19))
        assert f1_score(has, own >= best_threshold(own)) > best - 0.01


@pytest.mark.parametrize("most_for_gram", [1000, 100])
def test_thresholds_come_from_images_that_the_svms_did_not_see(monkeypatch, most_for_gram):
    monkeypatch.setattr(svm, "MOST_FOR_GRAM", most_for_gram)

    class Rows(np.ndarray):
        def part(self, chosen):
            return np.asarray(self)[chosen]

    members = np.random.default_rng(0).random((1200, 3)) < [0.5, 0.2, 0.3]
    rows = rows_of(
        members * [1, 1, 0], 0
    )  # Nothing shows the third class, and none has the fourth.
    examples = [Example("", "", labels=tuple(np.flatnonzero(each))) for each in members[:240]]
    targets = Goal((*NAMES, "absent"), is_multi_label=True).targets(examples)
    solution = solve(selection.assess(rows[:240].view(Rows), targets, 10.0))
    new = expit(rows[240:] @ np.asarray(solution.kernel) + np.asarray(solution.bias))
    assert_allclose(new.mean(axis=0), [0.5, 0.2, 0.3, 0], atol=0.07)
    assert new[:, 2].std() < 0.1 and solution.scores[2] < 0.55
    given = new >= solution.thresholds
    assert f1_score(members[240:, :2], given[:, :2], average=None).min() > 0.75
    assert not given[:, 3].any()


def test_only_scored_images_are_in_folds():
    is_scored = np.arange(30) % 5 == 0
    folds = svm.folds_of(np.arange(30) % 2, is_scored)
    assert (folds[~is_scored] == -1).all() and np.bincount(folds[is_scored]).tolist() == [2, 2, 2]


def test_the_counts_are_scikit_learn_s():
    truth, scores, cuts = noise(80, 4) > 0.5, noise(80, 4) + noise(80, 4, seed=1), noise(4, seed=2)
    answers = LabelAnswers(np.where(truth, 1, -1), scores, cuts)
    found = [[e.precision, e.recall, e.f1, e.images] for e in answers.by_class()]
    assert_allclose(np.transpose(found), precision_recall_fscore_support(truth, scores >= cuts))
    assert answers.overall.f1 == pytest.approx(f1_score(truth, scores >= cuts, average="micro"))
    assert answers.exact_match == (truth == (scores >= cuts)).all(axis=1).mean()


def test_likeness_from_a_gram_matrix_is_the_same():
    rows = rows_of(np.eye(3)[labels := np.arange(30) % 3], 0)
    with_gram, without = (likeness_of(rows, labels, 3, gram) for gram in (rows @ rows.T, None))
    assert_allclose(with_gram.least, without.least, atol=1e-5)
