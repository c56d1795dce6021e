"""Pack a learned detector into the one file that the package ships.

python -m experiments.pack_detector --model runs/voc --out spp_jax/models/pretrained/sppnet-voc.npz
"""

from __future__ import annotations

import sys
from pathlib import Path

from spp_jax.cache.limit import size_text
from spp_jax.cli.runner import run, say
from spp_jax.errors import InputError
from spp_jax.models.backbones.configs import JOINED
from spp_jax.models.names import DINOV2_SMALL, ON_THE_HUB
from spp_jax.models.pretrained.shipped import borrowing, write_shipped
from spp_jax.models.storage.bundle import read_bundle


def main(model: Path, out: Path, transformer: str = ON_THE_HUB[DINOV2_SMALL]) -> None:
    """Store a detector, with its large arrays in half precision, and without any DINOv2.

    Args:
      model: A folder from spp fit-detector.
      out: The file to write.
      transformer: hf:OWNER/NAME@COMMIT, from which the file's users get its DINOv2.
    """
    bundle = read_bundle(model)
    if not bundle.description.get("learned"):
        raise InputError(f"{model} must be a learned detector")
    if bundle.description["network"]["backbone"]["architecture"] == JOINED:
        bundle = borrowing(bundle, "transformer", transformer)
    write_shipped(out, bundle)
    say(f"{out} takes {size_text(out.stat().st_size)}")


if __name__ == "__main__":
    sys.exit(run(main, None))
