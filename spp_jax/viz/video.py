"""Writing drawn frames as an MP4 file that browsers play."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.container import OutputContainer
from av.video.reformatter import Colorspace, VideoReformatter
from PIL import Image, ImageOps

from spp_jax.atomic import atomic_file
from spp_jax.data.images.video import Frame, local_url
from spp_jax.viz.marks import mp4_box, require_drawable

_TICKS_A_SECOND = 90_000
# Without B-frames, packets come in the order of showing, so uneven times give the right length.
_X264 = {"preset": "veryfast", "crf": "20", "bf": "0"}
# FFmpeg's numbers. The matrix is BT.601's, since PyAV 15 converts by it whatever it is asked.
_BT709, _BT601, _LIMITED_RANGE = 1, 6, 1


class _Encoder:
    def __init__(self, container: OutputContainer, first: Frame) -> None:
        rate = Fraction(1 / first.interval).limit_denominator(100_000)
        self._stream = stream = container.add_stream("libx264", rate, _X264)
        self._size, self._container, self._tick = first.image.size, container, -1
        codec = stream.codec_context
        codec.width, codec.height = (side + side % 2 for side in self._size)
        codec.pix_fmt, codec.thread_type = "yuv420p", "AUTO"
        stream.time_base = codec.time_base = Fraction(1, _TICKS_A_SECOND)
        codec.color_primaries = codec.color_trc = _BT709
        codec.colorspace, codec.color_range = _BT601, _LIMITED_RANGE
        self._converter, self._last_ticks = VideoReformatter(), round(_TICKS_A_SECOND / rate)

    def _pixels(self, image: Image.Image) -> np.ndarray:
        """At the first frame's size, and with the even sides that yuv420p needs."""
        pixels = np.asarray(image if image.size == self._size else ImageOps.pad(image, self._size))
        margins = (0, len(pixels) % 2), (0, pixels.shape[1] % 2), (0, 0)
        return np.pad(pixels, margins, "edge") if np.any(margins) else pixels

    def add(self, frame: Frame) -> None:
        picture = self._converter.reformat(
            av.VideoFrame.from_ndarray(self._pixels(frame.image), "rgb24"),
            format="yuv420p",
            dst_colorspace=Colorspace.ITU601,
            dst_color_range="MPEG",
        )
        self._tick = max(self._tick + 1, round(frame.time * _TICKS_A_SECOND))
        picture.pts, picture.time_base = self._tick, Fraction(1, _TICKS_A_SECOND)
        self.encode(picture)

    def encode(self, picture: av.VideoFrame | None) -> None:
        for packet in self._stream.encode(picture):
            packet.duration = self._last_ticks  # Any other frame lasts until the next.
            self._container.mux(packet)


@contextmanager
def writing_video(path: Path, first: Frame) -> Iterator[Callable[[Frame], None]]:
    """Give a function that adds a frame. The file appears once the block has succeeded.

    `first` settles the size and the nominal rate, and is not added.
    """
    require_drawable(path)
    with atomic_file(path) as file:
        try:
            # By name, since FFmpeg opens the file again to move the index to its start.
            url, options = local_url(Path(file.name)), {"movflags": "faststart"}
            with av.open(url, "w", "mp4", container_options=options) as container:
                encoder = _Encoder(container, first)
                yield encoder.add
                encoder.encode(None)
        except av.FFmpegError as error:
            raise OSError(errno.EIO, f"cannot be encoded ({error.strerror})") from error
        file.write(mp4_box(file.seek(0, os.SEEK_END)))
