"""A video's frames as a player shows them: upright, with square pixels, and at their times."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import Image

from spp_jax.data.images.decoding import UnreadableImageError, first_bytes, refuse_lfs_pointer
from spp_jax.data.limits import MAX_IMAGE_PIXELS
from spp_jax.errors import import_extra
from spp_jax.progress import log

if TYPE_CHECKING:
    from av import VideoFrame, VideoStream
    from av.container import InputContainer

# FFmpeg goes by content, and would also follow a playlist to other files and to the network.
_ONLY_THIS_FILE = {
    "protocol_whitelist": "file",
    "format_whitelist": "mov,matroska,avi,asf,flv,ogg,mpeg,mpegts,mpegvideo,mxf,dv,h264,hevc",
}
# By the signs of a display matrix's a, b, c and d, which take (x, y) to (ax + cy, bx + dy).
_TO_UPRIGHT = {
    (-1, 0, 0, 1): Image.Transpose.FLIP_LEFT_RIGHT,
    (1, 0, 0, -1): Image.Transpose.FLIP_TOP_BOTTOM,
    (-1, 0, 0, -1): Image.Transpose.ROTATE_180,
    (0, 1, -1, 0): Image.Transpose.ROTATE_270,
    (0, -1, 1, 0): Image.Transpose.ROTATE_90,
    (0, 1, 1, 0): Image.Transpose.TRANSPOSE,
    (0, -1, -1, 0): Image.Transpose.TRANSVERSE,
}
_USUAL_RATE = 25
# A whole file's last packet may end this many frames short of the length that it states.
_SLACK_FRAMES = 3
_MOST_STRETCH = 8


@dataclass(frozen=True, eq=False)
class Frame:
    # Counted from 0, with the frames that were passed over.
    index: int
    # Seconds since the first frame.
    time: float
    # The usual seconds until the next frame that is taken.
    interval: float
    image: Image.Image


def require_video_extra() -> None:
    import_extra("av", "video", "reading a video")


def local_url(path: Path) -> str:
    """For FFmpeg, which would take the start of `12:30.mp4` for a protocol."""
    return f"file:{path}"


@contextmanager
def _opened(path: Path) -> Iterator[tuple[InputContainer, VideoStream]]:
    require_video_extra()
    import av

    try:
        refuse_lfs_pointer(str(path), start := first_bytes(path))
    except OSError as error:
        raise UnreadableImageError(f"{path}: {(error.strerror or str(error)).lower()}") from error
    # Before 19, which has no such option, PyAV fails on tags that are not UTF-8.
    is_strict = int(av.__version__.partition(".")[0]) < 19
    open_file = partial(av.open, metadata_errors="replace") if is_strict else av.open
    try:
        container = open_file(local_url(path), "r", container_options=_ONLY_THIS_FILE)
    except av.FFmpegError as error:
        cause = (
            "this video's index is missing or damaged, as when a recording or a copy is cut short"
            if start[4:8] == b"ftyp"
            else "empty, or not a video in a known format"
        )
        raise UnreadableImageError(f"{path}: {cause}") from error
    with container:
        if not (tracks := _tracks(container)):
            raise UnreadableImageError(f"{path}: there is no video in this file")
        stream = max(tracks, key=lambda each: each.codec_context.width * each.codec_context.height)
        stream.codec_context.options = {"max_pixels": str(MAX_IMAGE_PIXELS)}
        stream.codec_context.thread_type = "AUTO"
        yield container, stream


def _tracks(container: InputContainer) -> list[VideoStream]:
    """Those that can be decoded, and are not a cover picture."""
    from av.stream import Disposition

    moving = (s for s in container.streams.video if not s.disposition & Disposition.attached_pic)
    return [stream for stream in moving if stream.codec_context is not None]


def _interval(stream: VideoStream) -> Fraction:
    return 1 / Fraction(stream.guessed_rate or stream.average_rate or _USUAL_RATE)


def _stated_seconds(container: InputContainer) -> float:
    return (container.duration or 0) / 1e6


def stated_frame_count(path: Path) -> int:
    """From the header, so only roughly. It is 0 for a file that cannot be read."""
    with suppress(UnreadableImageError), _opened(path) as (container, stream):
        return stream.frames or round(_stated_seconds(container) / _interval(stream))
    return 0


def most_frames(path: Path) -> int:
    """No more than these will be read. It goes through the file, but decodes nothing."""
    import av

    count = 0
    with suppress(UnreadableImageError, av.FFmpegError), _opened(path) as (container, stream):
        for packet in container.demux(stream):
            count += packet.size > 0
    return count


def _decoded(path: Path, container: InputContainer, stream: VideoStream) -> Iterator[VideoFrame]:
    """All that can be decoded, and then a warning if anything could not."""
    import av

    count, reached, is_damaged = 0, 0.0, False

    def packets() -> Iterator[av.Packet | None]:
        nonlocal reached, is_damaged
        try:
            # Of every track, since the sound may outlast the pictures.
            for packet in container.demux():
                if packet.pts is not None and packet.time_base:
                    end = (packet.pts + (packet.duration or 0)) * packet.time_base
                    reached = max(reached, float(end))
                if packet.stream.index == stream.index and packet.size:
                    is_damaged |= packet.is_corrupt
                    yield packet
        except (av.FFmpegError, IndexError):  # The latter, for a track that the header lacks.
            is_damaged = True
        yield None  # Asks for the frames that the decoder holds back.

    for packet in packets():
        try:
            frames = stream.codec_context.decode(packet)
        except av.FFmpegError:
            frames, is_damaged = [], True
        count += len(frames)
        is_damaged |= any(frame.is_corrupt for frame in frames)
        yield from frames
    if not count:
        raise UnreadableImageError(f"{path}: no frame of this video can be decoded")
    stated = _stated_seconds(container)
    if container.format.name == "avi":  # FFmpeg shortens a cut file's duration, but not its count.
        stated = float(stream.frames * _interval(stream))
    if is_damaged or 0 < reached < stated - _SLACK_FRAMES * _interval(stream):
        log.warning("%s: this video is cut short or damaged; %d frames could be read", path, count)


def _turn(frame: VideoFrame) -> Image.Transpose | None:
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))
    # To the nearest quarter turn.
    nearest = (a, 0, 0, d) if abs(a) >= abs(b) else (0, b, c, 0)
    a, b, c, d = ((value > 0) - (value < 0) for value in nearest)
    return _TO_UPRIGHT.get((a, b, c, d))


def _timed(
    frames: Iterator[VideoFrame], container: InputContainer, stream: VideoStream
) -> Iterator[tuple[Fraction, VideoFrame]]:
    """A frame whose time is missing, or goes backwards, comes the usual interval after the last."""
    interval, origin = _interval(stream), None
    # AVI stores no times of showing, and FFmpeg's guesses at them are out of order.
    time, is_avi = -interval, container.format.name == "avi"
    for frame in frames:
        if (stamp := frame.dts if is_avi else frame.pts) is None or not stream.time_base:
            time += interval
        else:
            if origin is None or stamp * stream.time_base - origin <= time:
                origin = stamp * stream.time_base - (time + interval)
            time = stamp * stream.time_base - origin
        yield time, frame


def read_frames(path: Path, every: int = 1) -> Iterator[Frame]:
    """Frames 0, `every`, 2 * `every`... as 8-bit RGB. Only a few are in memory at a time.

    A damaged file gives what it has, with a warning, or else raises `UnreadableImageError`.
    """
    with _opened(path) as (container, stream):
        from av.video.reformatter import VideoReformatter

        if (tracks := len(_tracks(container))) > 1:
            log.warning("%s: only the largest of its %d video tracks is read", path, tracks)
        stretch = stream.sample_aspect_ratio or 1
        stretch = stretch if 1 / _MOST_STRETCH <= stretch <= _MOST_STRETCH else 1
        converter, turn, interval = VideoReformatter(), None, float(every * _interval(stream))
        timed = _timed(_decoded(path, container, stream), container, stream)
        for index, (time, frame) in enumerate(timed):
            if index == 0:  # Only once: a frame whose side data was read waits for the collector.
                turn = _turn(frame)
            if index % every == 0:
                width = max(1, round(frame.width * stretch))
                (plane,) = converter.reformat(frame, width, frame.height, "rgb24").planes
                layout = "raw", "RGB", plane.line_size
                image = Image.frombytes("RGB", (width, frame.height), memoryview(plane), *layout)
                upright = image if turn is None else image.transpose(turn)
                yield Frame(index, float(time), interval, upright)
