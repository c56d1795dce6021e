"""Which image each record is about, from its stem, stated name, stated size and folders."""

from __future__ import annotations

import filecmp
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from spp_jax.data.assembly.places import Places, place_of
from spp_jax.data.files import IMAGE_SUFFIXES, has_suffix
from spp_jax.data.formats.records import Record
from spp_jax.data.images.decoding import UnreadableImageError, read_header
from spp_jax.data.naming import IMAGE_WORDS, clean_name, image_stem, path_parts, words_in
from spp_jax.data.problems import Problems
from spp_jax.data.spellings import real_files
from spp_jax.errors import InputError

# Among more namesakes than this, an index narrows the choice, which keeps pairing linear.
_FEW = 8


@dataclass(frozen=True, slots=True)
class Pair:
    record: Record
    # Where the image was expected, if it was not found.
    image: Path
    is_found: bool
    # Other splits whose files annotate the same image.
    also_in: tuple[str, ...] = ()
    # The other entries about the same image, whose ids results may use.
    repeats: tuple[Record, ...] = ()
    # Other paths by which the same file was reached.
    other_paths: tuple[Path, ...] = ()
    # Whether the annotation's path is the image's own, under `--images`.
    is_mirrored: bool = False


def stem_key(name: str) -> str:
    return image_stem(name).casefold()


def stated_name(record: Record) -> str:
    return (path_parts(record.image) or [""])[-1]


def wanted_stems(record: Record, file_per_image: bool) -> list[str]:
    """The annotation's own name comes first: a stated one is often left from before a renaming."""
    name = stated_name(record)
    names = [record.origin.stem] * file_per_image + [name, unquote(name), record.former_name]
    return list(dict.fromkeys(stem_key(name) for name in names if name))


class Namesakes:
    """Images by stem."""

    def __init__(self, images: Iterable[Path], places: Places) -> None:
        self._places = places
        self.by_stem: dict[str, list[Path]] = defaultdict(list)
        for image in images:
            self.by_stem[stem_key(image.name)].append(image)
        self._by_mark: dict[str, dict[str, list[Path]]] = {}

    @cached_property
    def by_uploaded_stem(self) -> dict[str, list[Path]]:
        """An upload turns spaces into underscores, and drops most punctuation."""
        found: dict[str, list[Path]] = defaultdict(list)
        for stem, images in self.by_stem.items():
            found[re.sub(r"[^-\w.]", "", stem.replace(" ", "_"))] += images
        return found

    def likely(self, stem: str, marks: Iterable[str]) -> list[Path]:
        """All the images of a stem, or of many only those that share the rarest of `marks`."""
        images = self.by_stem.get(stem, [])
        if len(images) <= _FEW:
            return images
        if stem not in self._by_mark:
            self._by_mark[stem] = defaultdict(list)
            for image in images:
                for mark in self._places.of_folder(image.parent).marks:
                    self._by_mark[stem][mark].append(image)
        return min(
            filter(None, map(self._by_mark[stem].get, sorted(marks))), key=len, default=images
        )


def shared_ending(stated: Sequence[str], image: Path) -> int:
    """How many of the folders in a stated path are the last ones of `image`."""
    pairs = zip(reversed(stated), reversed(image.parts[:-1]), strict=False)
    is_same = [clean_name(one).casefold() == clean_name(other).casefold() for one, other in pairs]
    return [*is_same, False].index(False)


def _has_stated_size(record: Record, image: Path) -> bool:
    """True too where nothing is stated, or the image cannot be read."""
    try:
        return record.size is None or sorted(read_header(image)[0]) == sorted(record.size)
    except UnreadableImageError:
        return True


def _marks(record: Record, places: Places) -> frozenset[str]:
    stated = [*path_parts(record.image)[:-1], *filter(None, [record.split])]
    marks = places.of_record(record).marks
    return marks | place_of(stated).marks if stated else marks


def _evidence(record: Record, image: Path, places: Places) -> tuple[int, ...]:
    """Reasons to choose an image, the weightiest first."""
    place, marks = places.of_folder(image.parent), _marks(record, places)
    return (
        len(place.marks & marks),
        shared_ending(path_parts(record.image)[:-1], image),
        _has_stated_size(record, image),
        not place.is_secondary,
        clean_name(image.name) == clean_name(stated_name(record)),
        image.stem == record.origin.stem or image.name == record.origin.stem,
        image.name == record.origin.stem,
        image.parent == record.origin.parent,
        any(IMAGE_WORDS.intersection(words_in(part)) for part in place.parts),
        place.marks <= marks,
    )


def are_copies(one: Path, other: Path) -> bool:
    try:
        return filecmp.cmp(one, other, shallow=False)
    except OSError:
        return False


def _best(record: Record, images: Sequence[Path], places: Places, problems: Problems) -> Path:
    if len(images) == 1:
        return images[0]
    evidence = {image: _evidence(record, image, places) for image in images}
    most = max(evidence.values())
    best, *tied = (image for image in images if evidence[image] == most)
    for other in (other for other in tied if not are_copies(best, other)):
        if other.parent != best.parent:
            raise InputError(
                f"{record.origin} could be about {best} or {other}; name the folder of the "
                "images with --images"
            )
        cause = "nothing says which of two images it is about, and the first was taken"
        problems.doubt(cause, record.origin, f"{best.name} or {other.name}")
    return best


def _at_stated_path(record: Record) -> Path | None:
    """The image at the very path that a record gives, which may be outside the source."""
    if len(path_parts(record.image)) < 2 or not has_suffix(record.image, IMAGE_SUFFIXES):
        return None
    written = record.image.strip().replace("\\", "/")
    places = (os.path.normpath(record.origin.parent / up / written) for up in (".", ".."))
    # Unlike `Path.is_file`, this takes a name that is too long, or a locked folder, for a no.
    return next(map(Path, filter(os.path.isfile, places)), None)


def _expected(record: Record, file_per_image: bool) -> Path:
    if file_per_image or not record.image.strip():
        return record.origin.with_suffix(".jpg")
    return record.origin.parent.joinpath(*path_parts(record.image))


def _disown_strangers(pairs: Sequence[Pair], places: Places) -> list[Pair]:
    """Unpair a record whose own image is missing, and that took another record's namesake."""

    def is_at_home(pair: Pair) -> bool:
        return places.of_folder(pair.image.parent).marks == _marks(pair.record, places)

    def has_own_stem(pair: Pair) -> bool:
        return stem_key(pair.image.name) == wanted_stems(pair.record, places.file_per_image)[0]

    found = [pair for pair in pairs if pair.is_found]
    if len({pair.image for pair in found}) == len(found):
        return list(pairs)
    homes = {places.of_folder(pair.image.parent).marks for pair in found}
    at_home = {pair.image for pair in found if is_at_home(pair)}
    by_own_stem = {pair.image for pair in found if has_own_stem(pair)}

    def is_stranger(pair: Pair) -> bool:
        marks = _marks(pair.record, places)
        is_away = bool(marks) and marks in homes and not is_at_home(pair)
        return (is_away and pair.image in at_home) or (
            pair.image in by_own_stem and not has_own_stem(pair)
        )

    return [
        replace(pair, image=_expected(pair.record, places.file_per_image), is_found=False)
        if pair.is_found and not pair.is_mirrored and is_stranger(pair)
        else pair
        for pair in pairs
    ]


def _namesakes_of(record: Record, namesakes: Namesakes, places: Places) -> list[Path]:
    for rank, stem in enumerate(wanted_stems(record, places.file_per_image)):
        candidates = namesakes.likely(stem, _marks(record, places))
        if rank:  # A second guess needs the support of the size.
            candidates = [each for each in candidates if _has_stated_size(record, each)]
        if candidates:
            return candidates
    if not record.former_name:
        return []
    candidates = namesakes.by_uploaded_stem.get(stem_key(record.former_name), [])
    return [each for each in candidates if _has_stated_size(record, each)]


def _spelt_alike(pairs: Sequence[Pair], listed: Iterable[Path]) -> list[Pair]:
    """One path for each file: the first that is paired, or for a stated one, the listing's."""
    known = set(listed)
    found = [pair.image for pair in pairs if pair.is_found]
    paths = [image for image in found if image in known]
    files = real_files(found if len(paths) == len(found) else [*paths, *sorted(known), *found])
    first = {file: path for path, file in reversed(files.items())}
    return [
        replace(pair, image=first[files[pair.image]], other_paths=(pair.image,))
        if pair.is_found and first[files[pair.image]] != pair.image
        else pair
        for pair in pairs
    ]


def pair_records(
    records: Sequence[Record],
    images: Sequence[Path],
    places: Places,
    problems: Problems,
    *,
    mirrors: Sequence[Sequence[Path]] | None = None,
) -> list[Pair]:
    """Give each record one of `images`.

    `mirrors` are each record's images under `--images`. Without, a stated path may lead anywhere.
    """
    namesakes, pairs = Namesakes(images, places), []
    for record, mirror in zip(records, mirrors or [()] * len(records), strict=True):
        candidates = mirror or _namesakes_of(record, namesakes, places)
        image = _best(record, candidates, places, problems) if candidates else None
        if image is None and mirrors is None:
            image = _at_stated_path(record)
        expected = image or _expected(record, places.file_per_image)
        pairs.append(Pair(record, expected, bool(image), is_mirrored=bool(mirror)))
    return _spelt_alike(_disown_strangers(pairs, places), images)
