"""Whole commands beside JAX's own start-up, and the library beside PyTorch.

make peers && python -m experiments.benchmarks --images data/caltech101 --boxes data/voc100
"""

from __future__ import annotations

import sys
from pathlib import Path

from experiments.benchmarks import comparisons, harness, inputs, start_up, transfer
from experiments.benchmarks.record import open_record
from experiments.support.report import print_tables
from spp_jax.cli.runner import run
from spp_jax.errors import InputError
from spp_jax.progress import log


def main(
    peer: Path = harness.PEER_PYTHON,
    image: Path | None = None,
    images: Path | None = None,
    only: tuple[str, ...] = (),
    out: Path = Path("runs/benchmarks.json"),
    boxes: Path | None = None,
    again: bool = False,
) -> None:
    """Time whole commands, and the library beside PyTorch. Run it again to resume.

    Args:
      peer: A Python that has torch and torchvision.
      image: The photograph to work on. By default, one that scikit-learn bundles.
      images: A folder of images for each class, such as Caltech101, for spp fit-classifier.
      only: Run only the rows whose titles hold one of these words.
      out: The result file. Its rows are kept until the code, the flags or the machine change.
      boxes: A small dataset of photographs with boxes, for inspect, score and the running detector.
      again: Measure the chosen rows even if the result file has them.
    """

    def is_chosen(title: str) -> bool:
        return any(word in title for word in only or [""])

    for flag, path in {"--images": images, "--boxes": boxes}.items():
        if path is None:
            log.warning("The rows that need %s are left out", flag)
        elif not path.exists():
            raise InputError(f"{flag} {path}: no such file or folder")
    commands = start_up.rows(inputs.photograph(image), boxes)
    commands += transfer.rows(images) if images else []
    commands = [row for row in commands if is_chosen(row.title)]
    compared = [row for row in comparisons.rows(image, boxes) if is_chosen(row.title)]
    if not commands and not compared:
        raise InputError(f"--only {' '.join(only)} matches no row")

    record = open_record(out, {"image": image, "images": images, "boxes": boxes})
    for row in compared:
        if again or row.title not in record.comparisons:
            record.comparisons[row.title] = harness.measure(row, peer)
            record.save()
    for command in commands:
        if again or command.title not in record.commands:
            record.commands[command.title] = start_up.measure(command)
            record.save()
    tables = (
        start_up.table([record.commands[row.title] for row in commands]),
        harness.table([record.comparisons[row.title] for row in compared]),
    )
    print_tables(*(table for table in tables if table.rows))


if __name__ == "__main__":
    sys.exit(run(main, None))
