"""How detections show themselves in a notebook."""

from __future__ import annotations

import base64
import io
from html import escape

from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import UnreadableImageError
from spp_jax.progress import one_line
from spp_jax.viz.boxes import draw_detections

_MOST_ROWS, _LONGEST_SIDE = 30, 800


def _picture(found: Detections) -> str:
    if found.image is None:
        return ""
    try:
        drawn, file = draw_detections(found.image, found, found.classes), io.BytesIO()
    except UnreadableImageError:  # The file has gone since.
        return ""
    drawn.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    drawn.save(file, "JPEG", quality=88)
    return f'<img src="data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}" alt="">'


def detections_html(found: Detections) -> str:
    """The drawn image, if they know it, over a table."""

    def row(tag: str, *cells: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = [
        row("td", one_line(each.class_name), confidence, *(f"{x:.0f}" for x in each.xyxy))
        for each, confidence in zip(found[:_MOST_ROWS], found.confidences(), strict=False)
    ]
    heading = row("th", "class", "confidence", "x0", "y0", "x1", "y1")
    table = f"<table>{heading}{''.join(rows)}</table>" if rows else "<p>Nothing found</p>"
    more = f"<p>and {len(found) - len(rows)} more</p>" if len(found) > len(rows) else ""
    return f"<div>{_picture(found)}{table}{more}</div>"
