import numpy as np

from spp_jax.classify.transfer.likeness import likeness_of
from tests.samples import noise

CENTRES = noise(4, 200)


def rows_of(labels, seed):
    rows = CENTRES[labels] + 0.7 * noise(len(labels), 200, seed=seed)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def test_new_images_of_known_classes_are_familiar_and_others_are_not():
    labels = np.repeat([0, 1, 2], [30, 4, 1])
    likeness = likeness_of(rows_of(labels, 1), labels, 4)
    flagged = [
        np.mean([likeness.is_unfamiliar(row) for row in rows_of(np.full(200, label), 2)])
        for label in (0, 1, 3)
    ]
    assert max(flagged[:2]) < 0.02 and flagged[2] == 1


def test_too_few_images_give_no_opinion():
    labels = np.array([0, 0, 1, 1])
    assert likeness_of(rows_of(labels, 1), labels, 2) is None
