import numpy as np
import pytest

from spp_jax.data import Example
from spp_jax.data.images.augmentation import Cropping
from spp_jax.data.streaming.loader import Augmentation, Loader
from spp_jax.data.streaming.shuffling import permutation


@pytest.fixture(scope="module")
def grain():
    return pytest.importorskip("grain", reason="Grain has no wheel for this platform")


@pytest.mark.parametrize(
    ("count", "seed"),
    [(1, 0), (2, 1), (3, 2), (100, 2**32 - 1), (2**16, 42), (2**16 + 2, 0), (1_281_167, 2**31)],
)
def test_the_order_is_grain_s(grain, count, seed):
    ours, theirs = permutation(count, seed), grain.MapDataset.range(count).shuffle(seed)
    places = np.linspace(0, count - 1, min(count, 200)).astype(int)
    assert ours[places].tolist() == [theirs[place] for place in places]
    assert (np.bincount(ours, minlength=count) == 1).all()


def test_the_example_that_grain_loses_takes_the_place_of_the_one_that_it_repeats(grain):
    count = 2**16 + 1
    ours, theirs = permutation(count, 7), grain.MapDataset.range(count).shuffle(7)
    assert ours[:-1:999].tolist() == [theirs[place] for place in range(0, count - 1, 999)]
    assert (np.bincount(ours, minlength=count) == 1).all()


def test_an_epoch_resumes_in_the_order_of_the_releases_that_used_grain():
    examples = [Example("a", np.zeros((8, 8, 3), np.uint8), label) for label in range(14)]
    loader, augmentation = Loader(examples, Cropping(8, 8), 4), Augmentation(3, 2, np.eye(3))
    batches = loader.batches(8, augmentation, start=1, among=range(2, 14))
    assert [batch.labels.tolist() for batch in batches] == [[5, 3, 7, 9], [11, 10, 2, 13]]
