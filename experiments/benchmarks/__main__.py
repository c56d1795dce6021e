"""The paper's work beside PyTorch: pooling, ZF-5, window scoring and Lite0 features.

make peers && python -m experiments.benchmarks --images /path/to/101_ObjectCategories
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

from experiments.benchmarks import inputs, pooling
from experiments.benchmarks.harness import PEER_PYTHON, Row, measure, table
from experiments.report import print_tables, write_result
from spp_jax.cli.runner import run
from spp_jax.errors import InputError
from spp_jax.progress import log


def rows(image: Path | None, images: Path | None) -> list[Row]:
    detection = partial(inputs.zf5_detection, image)
    found = [
        *pooling.rows(image),
        Row(
            "ZF-5 convolutions, forward and backward, batch 32",
            inputs.zf5_batch,
            "zf5_gradient",
            "zf5_gradient",
            5,
            1e-2,
        ),
        Row("ZF-5 scoring of 2,000 windows at 688", detection, "scoring", "scoring", 5, 1e-3),
        Row(
            "the same, ours with truncated SVD", detection, "compressed_scoring", "scoring", 5, None
        ),
        Row(
            "Convolutions, SPP at 688 against our R-CNN",
            detection,
            "spp_convolutions",
            "rcnn_convolutions",
            3,
            None,
            peer_is_ours=True,
        ),
    ]
    if images is None:
        log.warning("The row for EfficientNet-Lite0 needs --images, and is left out")
        return found
    files = partial(inputs.lite0_files, images)
    return [
        *found,
        Row("Lite0 features of 1,000 files", files, "lite0_features", "lite0_features", 3, 1e-3),
    ]


def main(
    peer: Path = PEER_PYTHON,
    image: Path | None = None,
    images: Path | None = None,
    only: tuple[str, ...] = (),
    out: Path = Path("runs/benchmarks.json"),
) -> None:
    """Time the paper's work beside PyTorch.

    Args:
      peer: A Python that has torch and torchvision.
      image: The photograph to search for windows. By default, one that scikit-learn bundles.
      images: A folder of mixed sizes, such as Caltech101.
      only: Run only the rows whose titles hold one of these words.
      out: The result file.
    """
    chosen = [row for row in rows(image, images) if any(word in row.title for word in only or [""])]
    if not chosen:
        raise InputError(f"--only {' '.join(only)} matches no row")
    results = [measure(row, peer) for row in chosen]
    write_result(out, {"image": image, "images": images}, results)
    print_tables(table(results))


if __name__ == "__main__":
    sys.exit(run(main, None))
