"""How large the training boxes are, which the presets go by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import UnreadableImageError, attempt, open_image
from spp_jax.errors import InputError
from spp_jax.parallel import parallel_map
from spp_jax.shapes import Float, Host, Int

_MEASURED_IMAGES = 300
NOTHING_TO_LEARN = "no readable training image has a box to learn from; see spp inspect"


@dataclass(frozen=True, eq=False)
class BoxSizes:
    """For each box, its `(width, height)` in pixels and its image's."""

    sides: Float[Host, "N 2"]
    images: Float[Host, "N 2"]
    labels: Int[Host, "N"]

    @property
    def weights(self) -> Float[Host, "N"]:
        """These make the classes count equally."""
        return 1 / np.bincount(self.labels)[self.labels]

    def quantile(self, values: Float[Host, "N"], share: float) -> float:
        return float(np.quantile(values, share, weights=self.weights, method="inverted_cdf"))


def measure_boxes(examples: Sequence[Example]) -> BoxSizes:
    """Of the objects that are not difficult, in a few hundred of the images."""

    def measure(example: Example) -> Float[Host, "N 5"]:
        objects = example.annotated
        sides = objects.boxes[:, 2:] - objects.boxes[:, :2]
        image = np.broadcast_to(open_image(example.image).size, sides.shape)
        return np.column_stack([sides, image, objects.labels])[~objects.difficult]

    def rows_of(sample: Sequence[Example]) -> Float[Host, "N 5"]:
        with_boxes = (example for example in sample if len(example.annotated.labels))
        results = parallel_map(lambda example: attempt(measure, example), with_boxes)
        measured = [each for each in results if not isinstance(each, UnreadableImageError)]
        return np.concatenate([np.zeros((0, 5)), *measured])

    rows = rows_of(examples[:: max(1, len(examples) // _MEASURED_IMAGES)])
    rows = rows if len(rows) else rows_of(examples)  # Nearly all may be background.
    if not len(rows):
        raise InputError(NOTHING_TO_LEARN)
    return BoxSizes(rows[:, :2], rows[:, 2:4], rows[:, 4].astype(int))
