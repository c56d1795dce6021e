"""Detecting in photographs and videos as one stream."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, upright_size
from spp_jax.data.images.finding import is_video
from spp_jax.data.images.video import Frame, read_frames
from spp_jax.detect.interface import BaseDetector, WindowSource
from spp_jax.detect.running import detect_each


@dataclass(frozen=True, eq=False)
class Shot:
    """A photograph, or one frame of a video."""

    file: Path
    frame: Frame | None = None

    @property
    def source(self) -> ImageSource:
        return self.file if self.frame is None else self.frame.image

    @property
    def size(self) -> tuple[int, int]:
        """The upright `(height, width)`."""
        return upright_size(self.file) if self.frame is None else self.frame.image.size[::-1]


def _shots(files: Iterable[Path], every: int) -> Iterator[tuple[Shot, UnreadableImageError | None]]:
    for file in files:
        try:
            for frame in read_frames(file, every) if is_video(file) else [None]:
                yield Shot(file, frame), None
        except UnreadableImageError as error:
            yield Shot(file), error


def detect_in_files(
    detectors: Sequence[BaseDetector],
    files: Iterable[Path],
    threshold: float = 0.0,
    proposer: WindowSource | None = None,
    every: int = 1,
) -> Generator[tuple[Shot, Detections | UnreadableImageError], None, None]:
    """`detect_each` with `or_closest`, for each photograph and for one in `every` frames.

    The caller's thread decodes the next frames while others detect in the last few.
    """
    # Not `itertools.tee`, which frees its items only in blocks of dozens.
    waiting: deque[tuple[Shot, UnreadableImageError | None]] = deque()

    def sources() -> Iterator[ImageSource]:
        for shot, failure in _shots(files, every):
            waiting.append((shot, failure))
            if failure is None:
                yield shot.source

    def failures() -> Iterator[tuple[Shot, UnreadableImageError]]:
        while waiting and (failure := waiting[0][1]):
            yield waiting.popleft()[0], failure

    for result in detect_each(detectors, sources(), threshold, proposer, or_closest=True):
        yield from failures()
        yield waiting.popleft()[0], result
    yield from failures()
