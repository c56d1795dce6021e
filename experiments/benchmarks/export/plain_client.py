"""A YOLOv8 client that knows nothing of spp-jax: it letterboxes, runs, and does the last NMS."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image

GREY = 114


class Boxes(NamedTuple):
    corners: np.ndarray
    confidences: np.ndarray
    labels: np.ndarray


def _kept(boxes: Boxes, iou: float) -> list[int]:
    corners, kept = boxes.corners, []
    areas = (corners[:, 2:] - corners[:, :2]).prod(axis=1)
    waiting = np.argsort(-boxes.confidences, kind="stable")
    while len(waiting):
        best, waiting = waiting[0], waiting[1:]
        kept.append(int(best))
        low = np.maximum(corners[best, :2], corners[waiting, :2])
        shared = (np.minimum(corners[best, 2:], corners[waiting, 2:]) - low).clip(0).prod(axis=1)
        is_close = shared > iou * (areas[best] + areas[waiting] - shared)
        waiting = waiting[~is_close | (boxes.labels[waiting] != boxes.labels[best])]
    return kept


def detect(
    run: Callable[[np.ndarray], np.ndarray],
    size: tuple[int, int],
    image: Image.Image,
    confidence: float = 0.001,
    iou: float = 0.7,
) -> Boxes:
    """`run` takes `[1, 3, *size]` to `[1, 4 + K, N]`. The thresholds are the usual ones for AP."""
    zoom = min(size[0] / image.height, size[1] / image.width)
    width, height = round(image.width * zoom), round(image.height * zoom)
    left, top = (size[1] - width) // 2, (size[0] - height) // 2
    canvas = Image.new("RGB", size[::-1], (GREY, GREY, GREY))
    canvas.paste(image.resize((width, height), Image.Resampling.BILINEAR), (left, top))
    planes = np.ascontiguousarray(np.asarray(canvas).transpose(2, 0, 1))
    rows = run(np.divide(planes[None], 255, dtype=np.float32))[0].T
    rows = rows[rows[:, 4:].max(axis=1) > confidence]
    corners = np.hstack([rows[:, :2] - rows[:, 2:4] / 2, rows[:, :2] + rows[:, 2:4] / 2])
    found = Boxes(corners, rows[:, 4:].max(axis=1), rows[:, 4:].argmax(axis=1))
    corners, confidences, labels = (column[_kept(found, iou)] for column in found)
    corners = ((corners - [left, top, left, top]) / zoom).clip(0, 2 * image.size)
    return Boxes(corners, confidences, labels)
