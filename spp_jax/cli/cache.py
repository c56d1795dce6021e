"""`spp cache`."""

from __future__ import annotations

from collections import Counter
from json import dumps

from spp_jax.cache import limit as cache_limit
from spp_jax.cache.files import scan
from spp_jax.cache.limit import LIMIT_VARIABLE, size_text
from spp_jax.cli.runner import say
from spp_jax.progress import one_line


def cache(clear: bool = False, json: bool = False) -> None:
    """Show what is in the cache, or clear it.

    Args:
      clear: Delete all that no running command is using.
      json: Print one JSON object.
    """
    root = cache_limit.cache_root()
    cleared = cache_limit.clear(root) if clear else 0
    sizes, counts = Counter[str](), Counter[str]()
    for entry in scan(root):
        sizes[entry.kind] += entry.size
        counts[entry.kind] += 1
    size, free = sizes.total(), cache_limit.free_bytes(root)
    limit = cache_limit.size_limit(size, free)
    if json:
        kinds = {kind: {"bytes": n, "entries": counts[kind]} for kind, n in sizes.most_common()}
        totals = {"bytes": size, "limit_bytes": limit, "free_bytes": free, "cleared_bytes": cleared}
        return say(dumps({"folder": str(root), **totals, "kinds": kinds}))
    if clear:
        kept = "; the rest is in use by a running command, or read-only" if counts else ""
        say(f"Cleared {size_text(cleared)}{kept}")
    say(f"{one_line(root)} holds {size_text(size)}")
    for kind, share in sizes.most_common():
        say(f"{size_text(share):>10}  {kind} ({counts[kind]})")
    return say(f"Limit: {size_text(limit)} ({LIMIT_VARIABLE}). Free on its disk: {size_text(free)}")
