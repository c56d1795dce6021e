"""Bringing samples of more than 8 bits down to 8. `white` is the sample that becomes 255."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageFile

FULL_RANGE = 2**16 - 1
# The steps are few and wide, so that an image read alone mostly gets its dataset's scale, and one
# is brightened only if it would be nearly black: 16 of 255 at most.
_WHITES = (2**8 - 1, 2**12 - 1, FULL_RANGE)
_NEARLY_BLACK = 1 / 16
_OUTSHONE = "an image of over 8 bits is nearly black beside the brightest of its dataset"
_OTHER_BYTE = {
    f"{mode};16{order}": f"{mode};16{other}"
    for mode in ("RGB", "RGBA")
    for order, other in ("BL", "LB", "NB")
}


def white_for(top: float, is_float: bool) -> float:
    """The least usual range that holds the brightest sample.

    >>> white_for(4000, False), white_for(9000, False), white_for(0.5, True)
    (4095, 65535, 1)
    """
    return next((white for white in (1,) * is_float + _WHITES if top <= white), top)


def brightness(samples: np.ndarray) -> np.ndarray:
    return np.asarray(np.nan_to_num(samples.astype(np.float32), posinf=0).clip(0))


def _own_white(top: float, is_float: bool, warn: Callable[[str], None]) -> float:
    white = white_for(top, is_float)
    if white > FULL_RANGE:
        warn("an image exceeds 16 bits, and was scaled by its own maximum, so its exposure is lost")
    elif not is_float and top and white < FULL_RANGE:
        warn(
            f"a 16-bit image uses at most {int(white).bit_length()} of its bits, and was scaled "
            "from that range. It was judged alone, so it may now be as bright as a brighter one"
        )
    return white


def to_8_bits(samples: np.ndarray, white: float | None, warn: Callable[[str], None]) -> Image.Image:
    """Scale from `white`, or else by the range in use. Pillow would clip at 255."""
    values = brightness(samples)
    top = float(values.max())
    if white is None or top > white:
        white = _own_white(top, samples.dtype.kind == "f", warn)
    elif top <= _NEARLY_BLACK * white:
        warn(_OUTSHONE)
    return Image.fromarray(np.rint(values * (255 / white)).astype(np.uint8))


def _raw_mode(arguments: object) -> object:
    return arguments[0] if isinstance(arguments, tuple) and arguments else arguments


def is_deep_grey(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def is_deep_colour(unloaded: ImageFile.ImageFile) -> bool:
    """Whether this is 16-bit colour, of which Pillow keeps only the high bytes."""
    tiles = unloaded.tile
    return bool(tiles) and all(str(_raw_mode(tile.args)) in _OTHER_BYTE for tile in tiles)


def colour_samples(high: Image.Image, unloaded: ImageFile.ImageFile) -> np.ndarray:
    """All 16 bits of red, green and blue, from a second decoding of the same file."""
    # Told the other byte order, Pillow keeps the low bytes.
    swapped = _OTHER_BYTE[str(_raw_mode(unloaded.tile[0].args))]
    unloaded.tile = [
        tile._replace(args=(swapped, *tile.args[1:]) if isinstance(tile.args, tuple) else swapped)
        for tile in unloaded.tile
    ]
    return np.asarray((np.asarray(high, np.uint16) << 8) | np.asarray(unloaded))[..., :3]


def rescaled_colour(
    high: Image.Image,
    unloaded: ImageFile.ImageFile,
    white: float | None,
    warn: Callable[[str], None],
) -> Image.Image:
    """`high`, or if few bits are in use, the image with its low bytes too."""
    top = int(np.asarray(high)[..., :3].max()) << 8
    if white_for(max(top, white or 0), False) == FULL_RANGE:
        if top <= _NEARLY_BLACK * FULL_RANGE:
            warn(_OUTSHONE)
        return high
    image = to_8_bits(colour_samples(high, unloaded), white, warn)
    if high.mode == "RGBA":
        image.putalpha(high.getchannel("A"))
    image.info = high.info
    return image
