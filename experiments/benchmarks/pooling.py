"""`pool` against `adaptive_max_pool2d`, and `pool_regions` against torchvision's `roi_pool`.

make peers && python -m experiments.benchmarks.pooling
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.harness import PEER_PYTHON, Row, measure, table
from experiments.benchmarks.inputs import map_and_windows, noise
from experiments.support.report import print_tables
from spp_jax.cli.runner import run


def _batch() -> dict[str, np.ndarray]:
    return {"maps": noise(128, 13, 13, 256), "cotangent": noise(128, 50 * 256)}


def rows(image: Path | None) -> list[Row]:
    regions = partial(map_and_windows, image)
    return [
        Row("pool, 128x13x13x256, 50 bins", _batch, "pool", "pool"),
        Row("the same with its gradient", _batch, "pool_gradient", "pool_gradient", tolerance=1e-6),
        Row("pool_regions, 2,000 windows, 43x59x256", regions, "pool_regions", "pool_regions"),
        Row(
            "the same, against our algorithm in PyTorch",
            regions,
            "pool_regions",
            "pool_regions_by_table",
        ),
    ]


def main(peer: Path = PEER_PYTHON, image: Path | None = None) -> None:
    """Time the pooling operators beside their peers.

    Args:
      peer: A Python that has torch and torchvision.
      image: The photograph to search for windows. By default, one that scikit-learn bundles.
    """
    print_tables(table([measure(row, peer) for row in rows(image)]))


if __name__ == "__main__":
    sys.exit(run(main, None))
