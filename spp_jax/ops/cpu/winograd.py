"""3x3 convolutions by Winograd's F(4x4, 3x3), which takes a quarter of the multiplications.

See Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks" (2016).
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from spp_jax.ops.dispatch import stored
from spp_jax.shapes import Array, Float, Host

TILE, SPAN = 4, 6
# With infinity. These lose less precision than the usual 2 and -2.
_POINTS = (0, 1, -1, 2, -0.5)
# Kernels are transformed at each call, which only many cells and few channels repay.
_FEWEST_CELLS, _CHANNELS = 24 * 24, range(32, 129)
# A larger batch's tiles would take the scratch memory past what glibc keeps between calls.
_MOST_VALUES = 2**20


def _evaluation(terms: int) -> Float[Host, "6 terms"]:
    """From a polynomial's coefficients to its values at the points."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


# Each acts along both axes at once, so that it is one product with long rows.
OF_INPUT, OF_KERNEL, OF_OUTPUT = (
    np.kron(matrix, matrix).astype(np.float32)
    for matrix in (np.linalg.inv(_evaluation(SPAN)).T, _evaluation(3), _evaluation(TILE).T)
)


def is_faster(maps: Float[Array, "B H W C"]) -> bool:
    _, height, width, channels = maps.shape
    is_suited = height * width >= _FEWEST_CELLS and channels in _CHANNELS
    return is_suited and maps.size <= _MOST_VALUES and maps.dtype == jnp.float32


def convolve(
    maps: Float[Array, "B H W C"], kernel: Float[Array, "3 3 C O"]
) -> Float[Array, "B H W O"]:
    """At stride 1, with a border of one zero."""
    batch, height, width, channels = maps.shape
    rows, cols = -(-height // TILE), -(-width // TILE)
    margins = (1, rows * TILE + 1 - height), (1, cols * TILE + 1 - width)
    padded = stored(jnp.pad(maps, ((0, 0), *margins, (0, 0))))
    i, j, image, row, col = np.ix_(*map(np.arange, (SPAN, SPAN, batch, rows, cols)))
    cells = (image * padded.shape[1] + row * TILE + i) * padded.shape[2] + col * TILE + j
    tiles = padded.reshape(-1, channels).at[cells.ravel()].get(mode="promise_in_bounds")
    inputs = jnp.matmul(OF_INPUT, stored(tiles).reshape(SPAN**2, -1))
    kernels = jnp.matmul(OF_KERNEL, kernel.reshape(9, -1)).reshape(SPAN**2, channels, -1)
    products = inputs.reshape(SPAN**2, -1, channels) @ kernels
    outputs = jnp.matmul(OF_OUTPUT, products.reshape(SPAN**2, -1))
    woven = outputs.reshape(TILE, TILE, batch, rows, cols, -1).transpose(2, 3, 0, 4, 1, 5)
    return woven.reshape(batch, rows * TILE, cols * TILE, -1)[:, :height, :width]
