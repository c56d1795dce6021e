"""The images and videos that a command is given, with folders searched."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from spp_jax.data.files import IMAGE_SUFFIXES, UNDECODABLE, UNDECODABLE_SUFFIXES, has_suffix, walk
from spp_jax.errors import InputError
from spp_jax.progress import listed, warn_once

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".wmv", ".asf", ".flv", ".ogv", ".3gp"}
    | {".mpg", ".mpeg", ".ts", ".mts", ".m2ts", ".mxf", ".dv", ".h264", ".h265", ".hevc"}
)
ONLY_DETECT_READS_VIDEO = "only spp detect reads videos"
_UNDECODABLE_SUFFIXES = UNDECODABLE_SUFFIXES | {".pdf"}


def is_video(path: Path) -> bool:
    return has_suffix(path.name, VIDEO_SUFFIXES)


def _names(files: Sequence[Path], folder: Path) -> str:
    return listed([str(file.relative_to(folder)) for file in files])


def _only_images() -> None:
    raise InputError(ONLY_DETECT_READS_VIDEO)


def _search(
    folder: Path, refuse_videos: Callable[[], None], is_skipped: Callable[[Path], bool]
) -> list[Path]:
    names = walk(folder, IMAGE_SUFFIXES | VIDEO_SUFFIXES | _UNDECODABLE_SUFFIXES)
    files = [file for file in map(Path, names) if not is_skipped(file)]
    others = [file for file in files if has_suffix(file.name, _UNDECODABLE_SUFFIXES)]
    notes, left_out = [], set(others)
    if others:
        types = ", ".join(sorted({other.suffix.lower() for other in others}))
        notes.append(
            f"{folder}: {len(others)} of {len(files)} files are {UNDECODABLE} ({types}): "
            f"{_names(others, folder)}; convert them to JPEG or PNG"
        )
    if videos := list(filter(is_video, files)):
        try:
            refuse_videos()
        except InputError as refusal:
            notes.append(f"{folder}: {_names(videos, folder)} left out, since {refusal}")
            left_out.update(videos)
    if len(left_out) == len(files):
        raise InputError("\n".join(notes) or f"{folder}: there are no images in this folder")
    for note in notes:
        warn_once(note)
    return [file for file in files if file not in left_out]


def expand_images(
    paths: Iterable[str | os.PathLike[str]],
    *,
    refuse_videos: Callable[[], None] = _only_images,
    is_skipped: Callable[[Path], bool] = lambda _: False,
) -> list[Path]:
    """Replace each folder with the images under it, and warn of those that cannot be read.

    Args:
      paths: Files, which are kept whatever they are, and folders.
      refuse_videos: Called if a folder has videos. Its `InputError` says why they are left out.
      is_skipped: Whether a search passes over a file, such as one of the command's outputs.
    """
    return [
        file
        for path in map(Path, paths)
        for file in (_search(path, refuse_videos, is_skipped) if path.is_dir() else [path])
    ]
