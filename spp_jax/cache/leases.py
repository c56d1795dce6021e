"""How a running command keeps the others, and itself, from evicting what it uses.

Using an entry sets its modification time, and nothing as new as the oldest lease is evicted.
All times are the file system's, so hosts that share a cache need not agree on the time.
"""

from __future__ import annotations

import os
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

_FOLDER, _SUFFIX = ".running", ".spp-lease"
# So that a notebook that is left open does not stop eviction for good.
IDLE_SECONDS = 12 * 3600
_SECONDS_BETWEEN_RENEWALS = 60


def _is_locked(descriptor: int) -> bool | None:
    """Take the lock unless another has it, and say if one has. None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


class Lease:
    """A file that holds the time at which its command began. Its lock ends with the process."""

    def __init__(self, root: Path) -> None:
        self.path = root / _FOLDER / f"{uuid.uuid4().hex}{_SUFFIX}"
        self._renewed = time.time()
        self._descriptor: int | None = None
        self.began_ns = time.time_ns()
        with suppress(OSError):  # A cache that is read-only or full can still be read.
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self.path, os.O_CREAT | os.O_RDWR, 0o666)
            self.began_ns = os.fstat(self._descriptor).st_mtime_ns
            _is_locked(self._descriptor)
            os.write(self._descriptor, str(self.began_ns).encode())

    @property
    def has_lapsed(self) -> bool:
        return time.time() - self._renewed > IDLE_SECONDS

    def renew(self) -> None:
        if time.time() - self._renewed > _SECONDS_BETWEEN_RENEWALS:
            self._renewed = time.time()
            with suppress(OSError):
                os.utime(self.path)

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        with suppress(OSError):
            self.path.unlink()


def _beginning(path: Path) -> int | None:
    """When a lease began, or None if its command is dead or idle."""
    with suppress(OSError, ValueError), path.open("r+b" if os.access(path, os.W_OK) else "rb") as f:
        # An empty one is being made, and testing its lock could take it from its owner.
        began = int(f.read())
        if _is_locked(f.fileno()) is False:
            path.unlink()
        elif time.time() - path.stat().st_mtime <= IDLE_SECONDS:
            return began
    return None


def in_use_since(root: Path, own: Lease | None) -> float:
    """Entries used at or after this time, in nanoseconds, may belong to a running command."""
    # On NFS, opening and closing our own lease would drop its lock.
    others = [p for p in (root / _FOLDER).glob(f"*{_SUFFIX}") if not (own and p == own.path)]
    beginnings = [*map(_beginning, others), own.began_ns if own else None]
    return min((began for began in beginnings if began is not None), default=float("inf"))
