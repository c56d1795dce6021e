"""The paper's Figures 3 and 5: a pyramid's bins, and a box projected to a window."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from spp_jax.data.images.decoding import ImageSource, read_image
from spp_jax.models.compiled import compiled
from spp_jax.models.network import Network
from spp_jax.ops.bins import PAPER_LEVELS, Level, adaptive_edges, as_grids
from spp_jax.ops.geometry import project_boxes


def _outline(box: Sequence[float], colour: str, **style: object) -> Rectangle:
    return Rectangle((box[0], box[1]), box[2] - box[0], box[3] - box[1], ec=colour, **style)  # type: ignore[arg-type]


def bins_figure(map_size: tuple[int, int], levels: Iterable[Level] = PAPER_LEVELS) -> Figure:
    """Each level's bins on a map of `(height, width)` cells. Darker cells lie in several."""
    grids = as_grids(levels)
    figure = Figure(
        figsize=(2.6 * len(grids), 2.6 * map_size[0] / map_size[1] + 0.7), layout="constrained"
    )
    for axes, grid in zip(figure.subplots(1, len(grids), squeeze=False)[0], grids, strict=True):
        rows, cols = (
            np.concatenate(adaptive_edges(np.array([map_size[i]]), grid[i])).T for i in (0, 1)
        )
        for (y0, y1), (x0, x1) in product(rows, cols):
            axes.add_patch(_outline((x0, y0, x1, y1), "navy", fc=(0.2, 0.45, 0.8, 0.25), lw=1.2))
        axes.set(title=f"{grid[0]}x{grid[1]} bins", xlim=(0, map_size[1]), ylim=(map_size[0], 0))
        axes.set(xticks=range(map_size[1] + 1), yticks=range(map_size[0] + 1), aspect="equal")
        axes.tick_params(length=0, labelbottom=False, labelleft=False)
        axes.grid(color="white", lw=0.5)
    figure.suptitle(f"A map of {map_size[0]}x{map_size[1]} cells")
    return figure


def projection_figure(
    network: Network,
    source: ImageSource,
    boxes: Sequence[Sequence[float]],
    layer: str | None = None,
) -> Figure:
    """Boxes on an image, and their windows on the mean of a layer's maps."""
    pixels, layer = read_image(source), layer or network.last_map
    features = np.asarray(compiled(Network.maps, network)(pixels[None])[layer][0]).mean(axis=-1)
    geometry = network.map_spec(layer).geometry
    windows = project_boxes(np.asarray(boxes), geometry, features.shape)
    figure = Figure(figsize=(10, 4.8 * len(pixels) / pixels.shape[1] + 0.5), layout="constrained")
    on_image, on_map = figure.subplots(1, 2)
    on_image.imshow(pixels)
    on_map.imshow(features, cmap="gray", extent=(0, features.shape[1], len(features), 0))
    for index, (box, window) in enumerate(zip(boxes, windows, strict=True)):
        colour = ("lime", "red", "cyan", "yellow")[index % 4]
        on_image.add_patch(_outline(box, colour, fill=False, lw=2))
        on_map.add_patch(_outline(window, colour, fill=False, lw=2))
    on_image.set_title("Boxes, in pixels")
    on_map.set_title(f"Windows, in cells of {layer} (stride {geometry.stride})")
    return figure
