"""Tables in the cache, of which a few rows can be read without the rest."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Sequence

import numpy as np

from spp_jax.data.streaming.cache import ArrayCache
from spp_jax.progress import warn_once
from spp_jax.shapes import Float, Host


class RowCache(ArrayCache):
    """Each row is a member of its entry's archive, and so has a checksum of its own."""

    def fetch_rows(
        self, key: str, chosen: Sequence[int], compute: Callable[[], Float[Host, "N D"]]
    ) -> list[Float[Host, "D"]]:
        path = self._path(key)
        try:
            with zipfile.ZipFile(path) as archive:
                return [np.lib.format.read_array(archive.open(f"{i}.npy"), False) for i in chosen]
        except FileNotFoundError:
            pass
        except Exception:  # Damage can surface as nearly any error of zipfile or NumPy.
            warn_once(f"{path} is damaged, and will be rebuilt")
        rows = compute()
        self.put(key, {str(index): row for index, row in enumerate(rows)})
        return [rows[index] for index in chosen]
