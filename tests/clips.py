"""Small videos of a white square, and a detector that finds it without a network."""

from fractions import Fraction

import av
import numpy as np

from spp_jax.data.detections import Detections
from spp_jax.detect.interface import BaseDetector


def square(left=8, size=(48, 64)):
    pixels = np.full((*size, 3), 40, np.uint8)
    pixels[8:24, left : left + 16] = 255
    return pixels


def white_box(image):
    rows, cols = np.nonzero(np.asarray(image).min(axis=2) > 150)
    return [cols.min(), rows.min(), cols.max() + 1, rows.max() + 1] if len(rows) else None


def write_clip(path, frames=6, *, times=None, codec="libx264", prepare=None, **options):
    """By default the square moves right by 2 pixels a frame, at 10 frames a second."""
    frames = [square(2 * (n % 24)) for n in range(frames)] if isinstance(frames, int) else frames
    tick = Fraction(1, 1000 if times else 10)
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(f"file:{path}", "w", container_options=options) as container:
        stream = container.add_stream(codec, 10)
        stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
        stream.codec_context.time_base = tick
        if prepare:
            prepare(stream)
        for number, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = round(times[number] / tick) if times else number, tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


class SquareFinder(BaseDetector):
    """The square is a dog at 90% or a cat at 60%, and the corner is a bird at 20%."""

    classes = ("cat", "dog", "=鳥")
    nms_iou = 0.5

    def detect(self, image, **_):
        if (box := white_box(image)) is None:
            return Detections.of()
        chances = np.array([0.9, 0.6, 0.2])
        boxes = np.array([box, box, [0, 30, 10, 40]], np.float32)
        return Detections(boxes, np.log(chances / (1 - chances)), np.array([1, 0, 2]), chances)

    def find(self, images, search, partners=()):
        return [self.detect(each.image) for each in images]

    def reached_limit(self, found):
        return None

    def save(self, path, *, overwrite=False):
        raise NotImplementedError
