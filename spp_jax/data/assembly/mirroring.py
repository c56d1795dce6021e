"""Annotations that are laid out exactly as their images are, which leaves nothing to weigh."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from spp_jax.data.formats.records import Reading
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import path_parts

_Key = tuple[str, ...]


def _by_relative_path(images: Inventory, with_stems: bool) -> dict[_Key, list[Path]]:
    whole, stems = {}, defaultdict(list)
    for folder, names in images.images.items():
        parts = images.parts(folder)
        for name in names:
            whole[*parts, name] = [folder / name]
            if with_stems:
                stems[*parts, name.rpartition(".")[0]].append(folder / name)
    return {**stems, **whole}


def mirrored(reading: Reading, source: Inventory, images: Inventory) -> list[Sequence[Path]]:
    """For each record, the images at its own path under `images`. None unless most have one.

    That path is the annotation file's, or the one that it states, less some leading folders that
    all of them share: `labels/train/day1/a.txt` mirrors `day1/a.jpg`.
    """
    records, file_per_image = reading.records, reading.file_per_image
    if file_per_image:
        folders = {each: source.parts(each) for each in {r.origin.parent for r in records}}
        keys = [(*folders[record.origin.parent], record.origin.stem) for record in records]
    else:
        keys = [tuple(path_parts(record.image)) for record in records]
    known = _by_relative_path(images, file_per_image)
    shared = len(os.path.commonprefix([key[:-1] for key in keys]))  # noqa: RUF071
    options = ([known.get(key[start:], []) for key in keys] for start in range(shared + 1))
    best = max(options, key=lambda found: sum(map(bool, found)))
    # train.json and val.json may each have an a.jpg, and then the name does not say which.
    owners = {(found[0], r.origin) for found, r in zip(best, records, strict=True) if found}
    is_clear = len({image for image, _ in owners}) == len(owners)
    return list(best) if is_clear and 2 * sum(map(bool, best)) > len(records) else [()] * len(keys)
