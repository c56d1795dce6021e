"""The drawings and labels that `spp detect` writes. All places are checked before any work."""

from __future__ import annotations

import filecmp
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from spp_jax.atomic import atomic_file
from spp_jax.cli.inputs import require_images
from spp_jax.data.detections import Detections
from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix
from spp_jax.data.formats.names import LabelFormat
from spp_jax.data.images.finding import VIDEO_SUFFIXES, expand_images, is_video
from spp_jax.data.images.video import Frame, most_frames, require_video_extra
from spp_jax.data.labels import LabelWriter
from spp_jax.detect.streams import Shot
from spp_jax.errors import InputError
from spp_jax.progress import listed, log
from spp_jax.viz.drawings import PICTURE_SUFFIXES, free_paths, save_picture
from spp_jax.viz.marks import is_drawing, require_drawable

Output: TypeAlias = Callable[[Shot, Detections], None]

# Inside the folder of --save.
_FRAMES = "images"


def _is_under(file: Path, folder: Path | None) -> bool:
    return folder is not None and file.resolve().is_relative_to(folder.resolve())


def input_files(images: Sequence[Path], draw: Path | None, save: Path | None) -> list[Path]:
    """Images and videos, without what an earlier run of the same command left among them."""
    drawn = None if any(_is_under(path, draw) for path in require_images(images)) else draw
    passed_over = []

    def is_output(file: Path) -> bool:
        if not _is_under(file, drawn):
            return _is_under(file, save and save / _FRAMES) and is_drawing(file)
        if not is_drawing(file):
            passed_over.append(str(file))
        return True

    if any(is_video(path) and not path.is_dir() for path in images):
        require_video_extra()
    files = expand_images(images, refuse_videos=require_video_extra, is_skipped=is_output)
    if passed_over:
        log.warning("--draw %s is not searched, which leaves out %s", draw, listed(passed_over))
    return files


def drawing_paths(files: Sequence[Path], draw: Path) -> dict[Path, Path]:
    """`draw` itself, if it names a file of the one input's kind, and else a place inside it."""
    files = list(dict.fromkeys(files))
    suffixes = (".mp4",) if is_video(files[0]) else PICTURE_SUFFIXES
    if len(files) == 1 and has_suffix(draw.name, suffixes) and not draw.is_dir():
        if draw.resolve() == files[0].resolve():
            raise InputError(f"--draw {draw} is the input itself; choose another name")
        require_drawable(draw)
        return {files[0]: draw}
    if draw.exists() and not draw.is_dir():
        raise InputError(f"--draw {draw} is a file; name a folder")
    if any(file.resolve().parent == draw.resolve() for file in files):
        raise InputError(f"--draw {draw} holds the images themselves; choose another folder")
    if has_suffix(draw.name, IMAGE_SUFFIXES | VIDEO_SUFFIXES) and not draw.exists():
        log.warning(
            "--draw names a folder, so the drawings go inside %s. It names a file only for one "
            "image (.jpg or .png) or one video (.mp4)",
            draw,
        )
    wanted = [draw / (file.stem + (".mp4" if is_video(file) else ".jpg")) for file in files]
    paths = dict(zip(files, free_paths(wanted, files), strict=True))
    for (file, path), usual in zip(paths.items(), wanted, strict=True):
        if path != usual:
            log.info("%s is drawn as %s, since its name is taken", file, path)
    return paths


@contextmanager
def drawing(paths: Mapping[Path, Path], classes: Sequence[str]) -> Iterator[Output]:
    from spp_jax.viz.boxes import draw_detections  # Matplotlib is slow to import.

    add_frame: Callable[[Frame], None]

    def draw(shot: Shot, found: Detections) -> None:
        nonlocal add_frame
        picture = draw_detections(shot.source, found, classes)
        if shot.frame is None or shot.frame.index == 0:
            open_video.close()
        if shot.frame is None:
            save_picture(picture, paths[shot.file])
            return
        if shot.frame.index == 0:
            from spp_jax.viz.video import writing_video

            add_frame = open_video.enter_context(writing_video(paths[shot.file], shot.frame))
        add_frame(replace(shot.frame, image=picture))

    with ExitStack() as open_video:
        yield draw


def _distinct_stems(files: Sequence[Path]) -> Iterator[tuple[Path, str]]:
    taken = set()
    for file in dict.fromkeys(files):
        stem, copies = file.stem, 1
        while stem.casefold() in taken:
            stem = f"{file.stem}-{(copies := copies + 1)}"
        taken.add(stem.casefold())
        yield file, stem


def _frame_paths(
    videos: Sequence[Path], folder: Path, every: int, overwrite: bool
) -> dict[tuple[Path, int], Path]:
    paths = {
        (video, index): folder / f"{stem}-{index:06}.jpg"
        for video, stem in _distinct_stems(videos)
        for index in range(0, most_frames(video), every)
    }
    for path in filter(os.path.lexists, paths.values()):
        require_drawable(path)
        if not overwrite:
            raise InputError(f"{path} was saved earlier; choose another folder, or --overwrite")
    return paths


def _copy_paths(photographs: Sequence[Path], folder: Path, taken: set[Path]) -> dict[Path, Path]:
    outside = [file for file in photographs if not _is_under(file, folder)]
    paths = {file: folder / (stem + file.suffix) for file, stem in _distinct_stems(outside)}
    for file, path in paths.items():
        is_copy = file.is_file() and path.is_file() and filecmp.cmp(file, path, shallow=False)
        if path in taken or (os.path.lexists(path) and not is_copy):
            raise InputError(f"{file} cannot be copied to {path}, which is another image")
    return paths


@contextmanager
def labelling(
    folder: Path,
    format: LabelFormat,
    files: Sequence[Path],
    classes: Sequence[str],
    *,
    searched: Sequence[Path],
    every: int,
    overwrite: bool,
) -> Iterator[Output]:
    """A label needs an image to belong to, so a video's frames are saved too.

    Labels name their images from one folder. Unless a `searched` one holds the frames too, the
    photographs are copied beside those.
    """
    photographs = [file for file in files if not is_video(file)]
    frames = _frame_paths(list(filter(is_video, files)), folder / _FRAMES, every, overwrite)
    are_apart = frames and not any(_is_under(folder, each) for each in searched)
    copies = _copy_paths(photographs, folder / _FRAMES, set(frames.values())) if are_apart else {}
    images = [*(copies.get(file, file) for file in photographs), *frames.values()]
    if not images:  # No video can be read, which each is about to say.
        yield lambda *_: None
        return

    def label(shot: Shot, found: Detections) -> None:
        image = shot.file
        if shot.frame is not None:
            save_picture(shot.frame.image.copy(), image := frames[shot.file, shot.frame.index])
        elif shot.file in copies and not (image := copies[shot.file]).exists():
            with atomic_file(image) as copy:
                copy.write(shot.file.read_bytes())
        labels.add(image, shot.size, found)

    with LabelWriter(folder, format, images, classes, overwrite=overwrite) as labels:
        yield label
    log.info("Saved %s labels for %d images in %s", format, labels.count, labels.folder)
