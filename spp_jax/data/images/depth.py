"""Bringing samples of more than 8 bits down to 8."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageFile

# Cameras and scanners put 8, 12 or 14 bits in 16. The steps are few and wide so that a dataset's
# images mostly share one, and keep their relative brightness.
_WHITES = (2**8 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_OTHER_BYTE = {"RGB;16B": "RGB;16L", "RGB;16L": "RGB;16B", "RGB;16N": "RGB;16B"}


def to_8_bits(samples: np.ndarray, warn: Callable[[str], None]) -> Image.Image:
    """Scale by the range in use. Pillow would clip at 255."""
    is_float = samples.dtype.kind == "f"
    values = np.nan_to_num(samples.astype(np.float32), posinf=0).clip(0)
    top = float(values.max())
    white = next((white for white in (1,) * is_float + _WHITES if top <= white), top)
    if not is_float and top and white < _WHITES[-1]:
        bits = int(white).bit_length()
        warn(f"a 16-bit image uses at most {bits} of its bits, and was scaled from that range")
    return Image.fromarray(np.rint(values * (255 / white)).astype(np.uint8))


def _raw_mode(arguments: object) -> object:
    return arguments[0] if isinstance(arguments, tuple) and arguments else arguments


def is_deep_colour(unloaded: ImageFile.ImageFile) -> bool:
    """Whether this is 16-bit RGB, of which Pillow keeps only the high bytes."""
    tiles = unloaded.tile
    return bool(tiles) and all(str(_raw_mode(tile.args)) in _OTHER_BYTE for tile in tiles)


def rescaled_colour(
    high: Image.Image, unloaded: ImageFile.ImageFile, warn: Callable[[str], None]
) -> Image.Image:
    """`high`, or if it uses few bits, the image with its low bytes too, from a second decoding."""
    samples = np.asarray(high, np.uint16) << 8
    if samples.max() > _WHITES[-2]:
        return high
    # Told the other byte order, Pillow keeps the low bytes.
    swapped = _OTHER_BYTE[str(_raw_mode(unloaded.tile[0].args))]
    unloaded.tile = [
        tile._replace(args=(swapped, *tile.args[1:]) if isinstance(tile.args, tuple) else swapped)
        for tile in unloaded.tile
    ]
    image = to_8_bits(samples | np.asarray(unloaded), warn)
    image.info = high.info
    return image
