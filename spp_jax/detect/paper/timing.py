"""Where a detector spends its time, as the paper's Table 10 divides it."""

from __future__ import annotations

import time

from spp_jax.data.images.decoding import ImageSource, open_image
from spp_jax.data.images.resizing import size_of
from spp_jax.detect.paper.detector import PaperDetector


def seconds_per_image(detector: PaperDetector, source: ImageSource) -> tuple[float, float]:
    """For the convolutions, then for pooling and scoring, without proposals or compilation."""
    image, boxes = open_image(source), detector.proposer(source, cache=True)
    extractor, size = detector.extractor, size_of(image)

    def measure() -> tuple[float, float]:
        started = time.perf_counter()
        if extractor.config.warp:
            features = extractor.of(image, size)(boxes)
            convolved = time.perf_counter()
        else:
            maps = {
                scale: extractor.compute_maps(image, scale) for scale in extractor.config.scales
            }
            convolved = time.perf_counter()
            features = extractor.pool(maps.__getitem__, size, boxes)
        detector.score(features)
        return convolved - started, time.perf_counter() - convolved

    measure()
    return measure()
