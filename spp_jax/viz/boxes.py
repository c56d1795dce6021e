"""Boxes drawn on their image."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from spp_jax.atomic import atomic_file
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import ImageSource, open_image
from spp_jax.ops.boxes import box_area, box_intersection, box_iou
from spp_jax.progress import printable
from spp_jax.shapes import Float, Host, Int

# Light enough for black text.
_COLOURS = ("#ffd92f", "#4dd2ff", "#7cfc66", "#ff8a8a", "#e3a6ff", "#ffb347", "#66ffd9", "#ffffff")
_LONGEST_JPEG_SIDE = 65_500
# Boxes of different classes that overlap this much are one object.
_SAME_OBJECT_IOU = 0.7
# Shares of a box that a caption may cover: at no cost, and at most.
_SLIVER, _MOST_HIDDEN = 0.1, 0.35


def _free_place(
    box: Float[Host, "4"],
    sides: tuple[float, float],
    image: Image.Image,
    taken: Float[Host, "N 4"],
    others: Float[Host, "M 4"],
) -> Float[Host, "4"] | None:
    """Where a caption touches its box and covers no other caption, and little of any box."""
    (x0, y0, x1, y1), (width, height) = box, sides
    corners = np.array(
        [(x, y) for y in (y0 - height, y0, y1, y1 - height) for x in (x0, x1 - width)]
    )
    corners = np.maximum(np.minimum(corners, np.subtract(image.size, sides)), 0)
    places = np.concatenate([corners, corners + sides], axis=1)
    hidden = (box_intersection(places, others) / (box_area(others) + 1)).max(axis=1, initial=0)
    hidden[box_intersection(places, taken).any(axis=1)] = np.inf
    # Slivers do not count, so that a caption usually keeps its place above the box.
    best = np.maximum(hidden, _SLIVER).argmin()
    return places[best] if hidden[best] <= _MOST_HIDDEN else None


def draw_boxes(
    source: ImageSource, boxes: Float[Host, "N 4"], labels: Int[Host, "N"], captions: Sequence[str]
) -> Image.Image:
    """A copy of the image with boxes in their labels' colours.

    Earlier captions are placed first. One that has no room is left out, and the colour remains.
    """
    image = open_image(source).copy()
    canvas, unit = ImageDraw.Draw(image), max(1.0, min(image.size) / 400)
    if len(boxes):  # Small objects on a large photograph get small captions.
        unit = min(unit, max(1.0, float(np.sqrt(np.median(box_area(boxes)))) / 20))
    # Pillow's own font has only Latin letters.
    font = ImageFont.truetype(
        str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")), round(11 * unit)
    )
    colours, taken = [_COLOURS[label % len(_COLOURS)] for label in labels], np.zeros((0, 4))
    for box, colour in zip(boxes[::-1].tolist(), colours[::-1], strict=True):
        canvas.rectangle(box, outline=colour, width=round(2 * unit))
    for box, colour, caption in zip(boxes, colours, captions, strict=True):
        text = " " + printable(caption).replace("\n", " ") + " "
        place = _free_place(box, (canvas.textlength(text, font), 14 * unit), image, taken, boxes)
        if place is not None:
            canvas.rectangle(place.tolist(), colour)
            canvas.text((place[0], place[1]), text, "black", font)
            taken = np.concatenate([taken, place[None]])
    return image


def best_labels(found: Detections) -> Detections:
    """Best first, without the second guesses at an object's class."""
    found, kept = found.take(np.argsort(-found.scores, kind="stable")), []  # type: ignore[var-annotated]
    for index, box in enumerate(found.boxes):
        is_same = box_iou(box[None], found.boxes[kept])[0] > _SAME_OBJECT_IOU
        if not (is_same & (found.labels[kept] != found.labels[index])).any():
            kept.append(index)
    return found.take(np.array(kept, int))


def draw_detections(source: ImageSource, found: Detections, classes: Sequence[str]) -> Image.Image:
    """A copy of the image with a box, the best class and its confidence for each object."""
    found = best_labels(found)
    captions = [
        f"{classes[label]} {confidence}"
        for label, confidence in zip(found.labels, found.confidences(), strict=True)
    ]
    return draw_boxes(source, found.boxes, found.labels, captions)


def save_jpeg(image: Image.Image, path: Path) -> None:
    image.thumbnail((_LONGEST_JPEG_SIDE, _LONGEST_JPEG_SIDE))
    with atomic_file(path) as file:
        image.save(file, "JPEG", quality=92)


def save_drawing(
    source: ImageSource, found: Detections, classes: Sequence[str], path: Path
) -> None:
    save_jpeg(draw_detections(source, found, classes), path)
