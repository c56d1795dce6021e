"""Detections drawn on their image."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from spp_jax.atomic import atomic_file
from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import ImageSource, open_image
from spp_jax.progress import printable

# Light enough for black text.
_COLOURS = ("#ffd92f", "#4dd2ff", "#7cfc66", "#ff8a8a", "#e3a6ff", "#ffb347", "#66ffd9", "#ffffff")
_LONGEST_JPEG_SIDE = 65_500


def draw_detections(source: ImageSource, found: Detections, classes: Sequence[str]) -> Image.Image:
    """A copy of the image with a box, a class and a score for each detection."""
    image = open_image(source).copy()
    canvas, unit = ImageDraw.Draw(image), max(1.0, min(image.size) / 400)
    # Pillow's own font has only Latin letters.
    font = ImageFont.truetype(
        str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")), round(11 * unit)
    )
    rows = list(zip(found.boxes.tolist(), found.scores, found.labels, strict=True))[::-1]
    for box, _, label in rows:
        canvas.rectangle(box, outline=_COLOURS[label % len(_COLOURS)], width=round(2 * unit))
    # Captions go over all boxes, and the best one's over the others.
    for box, score, label in rows:
        text = f" {printable(classes[label])} {score:.2f} "
        width, height = canvas.textlength(text.replace("\n", " "), font), 14 * unit
        x, y = max(0, min(box[0], image.width - width)), max(0, box[1] - height)
        canvas.rectangle((x, y, x + width, y + height), _COLOURS[label % len(_COLOURS)])
        canvas.text((x, y), text, "black", font)
    return image


def save_drawing(
    source: ImageSource, found: Detections, classes: Sequence[str], path: Path
) -> None:
    image = draw_detections(source, found, classes)
    image.thumbnail((_LONGEST_JPEG_SIDE, _LONGEST_JPEG_SIDE))
    with atomic_file(path) as file:
        image.save(file, "JPEG", quality=92)
