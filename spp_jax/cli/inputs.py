"""The files that `classify`, `detect` and `features` read. Each goes on after a bad one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.data.images.finding import is_video
from spp_jax.errors import InputError
from spp_jax.progress import log

Item = TypeVar("Item")
Result = TypeVar("Result")


def require_images(images: Sequence[Path]) -> Sequence[Path]:
    if not images:
        raise InputError("name a MODEL, and then at least one IMAGE or a folder of them")
    return images


class Failures:
    """Reports each unreadable file as it comes, so that the command can fail after its work."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._files, self._count = files, 0

    def without(
        self, results: Iterable[tuple[Item, Result | UnreadableImageError]]
    ) -> Iterator[tuple[Item, Result]]:
        for item, result in results:
            if not isinstance(result, UnreadableImageError):
                yield item, result
            elif len(self._files) == 1:
                raise result
            else:
                log.error("%s", result)
                self._count += 1

    def require_none(self) -> None:
        if self._count:
            kind = "files" if any(map(is_video, self._files)) else "images"
            raise InputError(f"{self._count} of {len(self._files)} {kind} could not be read")
