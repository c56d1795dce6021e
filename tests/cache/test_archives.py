import ast

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spp_jax.cache.arrays import ArrayCache
from spp_jax.cache.rows import RowCache

ARRAYS = {
    "scalar": np.array(3),
    "empty": np.zeros((0, 4), np.float32),
    "by.columns": np.asfortranarray(np.arange(24, dtype=np.float16).reshape(2, 3, 4)),
    "flags": np.array([True, False]),
    "names": np.array(["cat", "café"]),
    "big-endian": np.arange(3, dtype=">i2"),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_an_array_comes_back_as_it_was(cache, name):
    store = ArrayCache.of("features")
    store.put("key", ARRAYS)
    assert_array_equal(store.get("key")[name], ARRAYS[name], strict=True)
    assert store.get("key")[name].flags.writeable


def test_reading_does_without_the_parser_that_threads_cannot_share(cache, monkeypatch):
    store = RowCache.of("rows")
    store.fetch_rows("key", [], lambda: np.eye(2))
    with monkeypatch.context() as patch:
        patch.setattr(ast, "literal_eval", None)
        whole = store.get("key")
        rows = store.fetch_rows("key", [1, 1], None)
    assert_array_equal([whole["1"], *rows], 3 * [[0, 1]])
