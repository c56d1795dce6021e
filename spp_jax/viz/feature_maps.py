"""The paper's Figure 2: where a filter responds, and the patches that excite it most."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from spp_jax.data.images.decoding import ImageSource, image_name, open_image, succeeded
from spp_jax.data.images.resizing import at_short_side
from spp_jax.data.streaming.buckets import run_per_image
from spp_jax.errors import InputError
from spp_jax.models.compiled import compiled
from spp_jax.models.network import Network
from spp_jax.shapes import Array, Float, Host


def _chosen_maps(
    network: Network, layer: str, filters: Any, images: Array, sizes: Array, _: Any
) -> Any:
    cells = network.map_spec(layer).geometry.output_size(sizes)
    return network.maps(images, sizes)[layer][..., np.array(filters)], cells


def _resized(network: Network, source: ImageSource, scale: int) -> np.ndarray:
    resample = network.preprocessing.resample
    return at_short_side(image_name(source), open_image(source), scale, resample)


def filter_responses(
    network: Network, images: Sequence[ImageSource], layer: str, filters: Sequence[int], scale: int
) -> list[Float[Host, "h w F"]]:
    channels = network.map_spec(layer).channels
    if not len(filters) or not all(0 <= index < channels for index in filters):
        raise InputError(f"filters must be from 0 to {channels - 1} in {layer}; got {filters}")
    run = compiled(_chosen_maps, network, layer, tuple(map(int, filters)))
    results = run_per_image(run, lambda source: [(_resized(network, source, scale), None)], images)
    return [maps[: cells[0], : cells[1]] for ((maps, cells),) in succeeded(results)]


def _peak(response: Float[Host, "h w"]) -> tuple[int, int]:
    return divmod(int(response.argmax()), response.shape[1])


def filter_figure(
    network: Network,
    images: Sequence[ImageSource],
    filters: Sequence[int],
    layer: str | None = None,
    *,
    patches: int = 6,
    scale: int = 224,
) -> Figure:
    """A row for each filter: the image it likes best, its map there, and its best patches."""
    layer = layer or network.last_map
    geometry, patches = network.map_spec(layer).geometry, min(patches, len(images))
    responses = filter_responses(network, images, layer, filters, scale)
    figure = Figure(figsize=(5 + 1.3 * patches, 2.1 * len(filters)), layout="constrained")
    widths = [2, 2] + [1.1] * patches
    grid = figure.subplots(len(filters), len(widths), squeeze=False, width_ratios=widths)
    for place, (index, row) in enumerate(zip(filters, grid, strict=True)):
        maps = [response[..., place] for response in responses]
        ranking = np.argsort([-each.max() for each in maps], kind="stable")[:patches]
        pixels = [_resized(network, images[number], scale) for number in ranking]
        boxes = [geometry.receptive_box(*_peak(maps[number])) for number in ranking]
        (height, width), (rows, cols) = pixels[0].shape[:2], maps[ranking[0]].shape
        first = geometry.offset - geometry.stride / 2
        extent = first, first + cols * geometry.stride, first + rows * geometry.stride, first
        for axes in row[:2]:
            axes.imshow(pixels[0])
        row[1].imshow(maps[ranking[0]], cmap="inferno", alpha=0.8, extent=extent)
        side = geometry.receptive_field
        row[0].add_patch(Rectangle(boxes[0][:2], side, side, fill=False, color="lime", lw=2))
        for axes, title in zip(row, (f"{layer}, filter {index}", "its feature map"), strict=False):
            axes.set(title=title, xlim=(0, width), ylim=(height, 0))
        for axes, number, image, box in zip(row[2:], ranking, pixels, boxes, strict=True):
            axes.imshow(Image.fromarray(image).crop(box))
            axes.set_title(f"{maps[number].max():.2f}", fontsize=9)
        for axes in row:
            axes.set_axis_off()
    return figure
