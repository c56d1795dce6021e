"""Boxes drawn on their image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import ImageSource, open_image
from spp_jax.ops.boxes import box_area, box_intersection
from spp_jax.progress import printable
from spp_jax.shapes import Float, Host, Int
from spp_jax.viz.fonts import legible_names, runs

# Light enough for black text.
_COLOURS = ("#ffd92f", "#4dd2ff", "#7cfc66", "#ff8a8a", "#e3a6ff", "#ffb347", "#66ffd9", "#ffffff")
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
    colours, taken = [_COLOURS[label % len(_COLOURS)] for label in labels], np.zeros((0, 4))
    for box, colour in zip(boxes[::-1].tolist(), colours[::-1], strict=True):
        canvas.rectangle(box, outline=colour, width=round(2 * unit))
    for box, colour, caption in zip(boxes, colours, captions, strict=True):
        pieces = list(runs(" " + printable(caption).replace("\n", " ") + " ", round(11 * unit)))
        edges = np.cumsum([0, *(canvas.textlength(*piece) for piece in pieces)])
        place = _free_place(box, (edges[-1], 14 * unit), image, taken, boxes)
        if place is not None:
            canvas.rectangle(place.tolist(), colour)
            for (text, font), left in zip(pieces, place[0] + edges, strict=False):
                canvas.text((left, place[1] + round(11 * unit)), text, "black", font, anchor="ls")
            taken = np.concatenate([taken, place[None]])
    return image


def draw_detections(source: ImageSource, found: Detections, classes: Sequence[str]) -> Image.Image:
    """A copy of the image with a box, the best class and its confidence for each object."""
    found, names = found.one_label_each(), legible_names(classes)
    captions = [
        f"{names[label]} {confidence}"
        for label, confidence in zip(found.labels, found.confidences(), strict=True)
    ]
    return draw_boxes(source, found.boxes, found.labels, captions)
