"""Other windows than a detector's own: fewer, for R-CNN's sake, or another method's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spp_jax.data import Example
from spp_jax.data.images.decoding import ImageSource, attempt, image_digest
from spp_jax.detect.config import Method, ProposalConfig
from spp_jax.detect.interface import WindowSource
from spp_jax.detect.paper.proposer import Proposer
from spp_jax.detect.suppression import survivors
from spp_jax.ops.boxes import box_area, box_iou
from spp_jax.shapes import Float, Host

# Thinning drops windows with a shorter side, in pixels, and those that overlap a larger one more.
LEAST_SIDE, MOST_IOU = 20, 0.8
_OBJECT_IOU = 0.5


@dataclass(frozen=True)
class Windows:
    thinned: bool = False
    # A training image keeps its windows on objects, and so many others, at random.
    background: int | None = None
    test_method: Method | None = None

    def for_testing(self, config: ProposalConfig) -> WindowSource:
        return self._source(replace(config, method=self.test_method or config.method))

    def for_fitting(self, config: ProposalConfig, examples: Sequence[Example]) -> WindowSource:
        source = self._source(config)
        return source if self.background is None else _Sampled(source, examples, self.background)

    def _source(self, config: ProposalConfig) -> WindowSource:
        return _Thinned(config) if self.thinned else Proposer(config)


def thinned(boxes: Float[Host, "N 4"]) -> Float[Host, "M 4"]:
    """Without specks and near copies. It looks at no pixel, and so favours neither method.

    >>> thinned(np.array([[0, 0, 99, 99], [0, 0, 100, 100], [0, 0, 9, 50]], np.float32)).tolist()
    [[0.0, 0.0, 100.0, 100.0]]
    """
    boxes = boxes[(boxes[:, 2:] - boxes[:, :2]).min(axis=1) >= LEAST_SIDE]
    return boxes[survivors(boxes, box_area(boxes), MOST_IOU, 2 * ProposalConfig.max_windows)]


class _Thinned(Proposer):
    def __call__(self, source: ImageSource, *, cache: bool = False) -> Float[Host, "N 4"]:
        return thinned(super().__call__(source, cache=cache))


class _Sampled:
    def __init__(self, source: WindowSource, examples: Sequence[Example], background: int) -> None:
        self.source, self.config, self.background = source, source.config, background
        self.objects = {attempt(image_digest, e.image): e.annotated.boxes for e in examples}

    def __call__(self, source: ImageSource, *, cache: bool = False) -> Float[Host, "N 4"]:
        boxes, content = self.source(source, cache=cache), image_digest(source)
        is_kept = box_iou(boxes, self.objects[content]).max(axis=1, initial=0) >= _OBJECT_IOU
        others = np.random.default_rng(list(content.encode())).permutation(np.flatnonzero(~is_kept))
        is_kept[others[: self.background]] = True
        return boxes[is_kept]
