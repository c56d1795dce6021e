import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spp_jax.cache.arrays import ArrayCache


@pytest.mark.parametrize("damage", ["truncated", "flipped", "pickled"])
def test_a_damaged_cache_entry_is_rebuilt(cache, caplog, damage):
    store, good = ArrayCache.of("kind", 1), {"x": np.arange(999)}
    store.put("key", good)
    (path,) = cache.rglob("*.npz")
    content = path.read_bytes()
    path.write_bytes(
        content[:500] if damage == "truncated" else content[:999] + b"?" + content[1000:]
    )
    if damage == "pickled":
        np.savez(path, x=np.array([{}]))
    assert_array_equal(store.fetch("key", lambda: good)["x"], good["x"])
    assert "damaged" in caplog.text
    assert store.get("key") is not None
    assert ArrayCache.of("kind", 2).get("key") is None
