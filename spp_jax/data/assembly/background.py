"""Images with no label file, which YOLO takes to show no object."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from spp_jax.data.assembly.pairing import Pair, are_copies, stem_key
from spp_jax.data.assembly.places import Places
from spp_jax.data.assembly.split_lists import find_lists, read_lists
from spp_jax.data.assembly.splits import inside
from spp_jax.data.formats.records import Reading, Record
from spp_jax.data.naming import is_secondary
from spp_jax.data.problems import Problems
from spp_jax.data.spellings import real_files

_SAMPLED_BYTES = 1024


def _listed(reading: Reading, pairs: Sequence[Pair], places: Places) -> set[Path]:
    """The images of `pairs` that a split's list names."""
    declared = {s: [p for p in paths if p.is_file()] for s, paths in reading.splits.items()}
    annotations = {*(record.origin for record in reading.records), *reading.damaged}
    for lists in [declared] if declared else find_lists(places.inventory, annotations):
        if splits := read_lists(lists, pairs, places, Problems()):
            return {image for images in splits.values() for image in images}
    return set()


def _fingerprint(image: Path) -> tuple[int, bytes]:
    """The size and the middle: uncompressed images all have one size, and one header."""
    try:
        with image.open("rb") as file:
            file.seek((size := image.stat().st_size) // 2)
            return size, file.read(_SAMPLED_BYTES)
    except OSError:
        return 0, b""


def _originals(images: Sequence[Path], labelled: Sequence[Path]) -> dict[Path, Path]:
    """For each of `images` that has the very bytes of a labelled one, that one."""
    alike = defaultdict(list)
    for image in labelled if images else ():
        alike[_fingerprint(image)].append(image)
    found = {
        image: next((one for one in alike[_fingerprint(image)] if are_copies(image, one)), None)
        for image in images
    }
    return {image: original for image, original in found.items() if original}


def background(
    reading: Reading,
    paired: Sequence[Pair],
    images: Sequence[Path],
    places: Places,
    problems: Problems,
) -> tuple[list[Pair], set[Path]]:
    """The images that show no object, and those left out as copies of a labelled one.

    They are in a split's folder or list, or in a folder where others have a label file.
    """
    labelled = {(pair.image.parent, stem_key(pair.image.name)) for pair in paired}
    damaged = {stem_key(path.stem) for path in reading.damaged}
    names = paired[0].record.category_names if paired else None
    unlabelled = [
        Pair(Record(image, category_names=names), image, True)
        for image in images
        if (image.parent, stem_key(image.name)) not in labelled
        and stem_key(image.name) not in damaged
    ]
    if not unlabelled:
        return [], set()
    declared = [path for paths in reading.splits.values() for path in paths]
    stems = {stem for _, stem in labelled}
    wanted = _listed(reading, [*paired, *unlabelled], places) | {
        image
        for image in inside(declared, images)
        # Drawings or backups in a subfolder of a split do show objects.
        if stem_key(image.name) not in stems or not is_secondary(image.parent.name)
    }
    is_only_listed = bool(declared) and all(path.is_file() for path in declared)
    folders = set() if is_only_listed else {pair.image.parent for pair in paired}
    found = {p.image: p for p in unlabelled if p.image.parent in folders or p.image in wanted}
    copies = _originals(list(found), [pair.image for pair in paired])
    first: dict[Path, Path] = {}
    for image, file in real_files(image for image in found if image not in copies).items():
        if first.setdefault(file, image) != image:
            copies[image] = first[file]
    for image in found:
        if image in copies:
            cause = "a copy of another image, with no label file of its own, so left out"
            problems.add(cause, image, f"a copy of {copies[image]}")
        else:
            problems.add("has no label file, so taken to show no object", image)
    return [pair for image, pair in found.items() if image not in copies], set(copies)
