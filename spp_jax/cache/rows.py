"""Tables in the cache, of which a few rows can be read without the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from spp_jax.cache.arrays import ArrayCache
from spp_jax.shapes import Float, Host


class RowCache(ArrayCache):
    """Each row is a member of its entry's archive, and so has a checksum of its own."""

    def fetch_rows(
        self, key: str, chosen: Sequence[int], compute: Callable[[], Float[Host, "N D"]]
    ) -> list[Float[Host, "D"]]:
        names = [str(index) for index in chosen]
        if (stored := self.get(key, names)) is not None:
            return [stored[name] for name in names]
        rows = compute()
        self.put(key, {str(index): row for index, row in enumerate(rows)})
        return [rows[index] for index in chosen]
