"""One annotation for each image, where backups, versions or overlapping files give several."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from spp_jax.data.assembly.pairing import Pair, are_copies
from spp_jax.data.assembly.places import Places
from spp_jax.data.formats.records import Record
from spp_jax.data.problems import Problems
from spp_jax.errors import InputError

# One set of annotations is clearly favoured if it covers this many times the other's images.
CLEAR_MAJORITY = 2


def _content(record: Record) -> tuple[object, ...]:
    boxes = ((shape.name, *(f"{x:.4g}" for x in shape.box)) for shape in record.shapes)
    return record.label, record.labels, sorted(boxes)


def _joined(kept: Pair, other: Pair, places: Places) -> Pair:
    split = places.split_of(other.record)
    added = [split] if split and split != places.split_of(kept.record) else []
    repeats = (*kept.repeats, other.record, *other.repeats)
    paths = (*kept.other_paths, *other.other_paths)
    return replace(kept, also_in=(*kept.also_in, *added), repeats=repeats, other_paths=paths)


def _merged(pairs: Sequence[Pair], places: Places, problems: Problems) -> dict[Path, Pair]:
    """One source's pairs by image. Entries about the same image become one."""
    merged: dict[Path, Pair] = {}
    with_several_classes = {}
    for pair in pairs:
        first = merged.setdefault(pair.image, pair)
        if first is pair:
            continue
        record = pair.record
        if record.labels is not None and record.labels != first.record.labels:
            labels = tuple(sorted({*record.labels, *(first.record.labels or ())}))
            first = replace(first, record=replace(first.record, labels=labels))
            merged[pair.image] = _joined(first, pair, places)
        elif record.label != first.record.label:
            with_several_classes[pair.image] = record.origin
        elif places.file_per_image:
            problems.add("a second annotation of one image, so left out", record.origin)
            merged[pair.image] = _joined(first, pair, places)
        else:
            problems.note(
                "lists an image twice; its entries were joined", record.origin, record.image
            )
            shapes = tuple(dict.fromkeys(first.record.shapes + record.shapes))
            first = replace(first, record=replace(first.record, shapes=shapes))
            merged[pair.image] = _joined(first, pair, places)
    for image, origin in with_several_classes.items():
        cause = "gives an image several classes, so it was left out; see --labels several"
        problems.add(cause, origin, image.name)
        del merged[image]
    return merged


def _standing(members: Mapping[Path, Pair], places: Places) -> tuple[bool, bool, bool]:
    """Not a backup; divided into splits; named plainly, or lying with its images."""
    pair = next(iter(members.values()))
    place = places.of_record(pair.record)
    home = places.of_folder(pair.image.parent).marks if pair.is_found else frozenset()
    is_plain = pair.is_mirrored or place.marks <= home
    return not place.is_secondary, places.split_of(pair.record) is not None, is_plain


def _are_rivals(one: Pair, other: Pair, places: Places) -> bool:
    """Files of two different splits may share an image and both be right."""
    splits = places.split_of(one.record), places.split_of(other.record)
    return None in splits or splits[0] == splits[1]


def _originals(members: Mapping[Path, Pair], by_name: Mapping[str, list[Pair]]) -> dict[Path, Pair]:
    """For a backup that has its own copies of the images, the pairs of their originals."""
    return {
        image: original
        for image in members
        for original in by_name.get(image.name, ())
        if are_copies(image, original.image)
    }


def _refusal(one: Path, other: Path, image: Path) -> InputError:
    return InputError(
        f"{one} and {other} annotate the same images differently, such as {image}. Give the one "
        f"you mean as the dataset, with --images {image.parent}"
    )


def _report_repeat(first: Pair, pair: Pair, places: Places, problems: Problems) -> None:
    origin, name = pair.record.origin, pair.image.name
    if _content(first.record) != _content(pair.record):
        cause = "differs from another annotation of its image, which was used"
        problems.doubt(cause, origin, f"{name} in {first.record.origin}")
    elif places.file_per_image or _are_rivals(first, pair, places):
        cause = f"repeats {places.source_of(first.record)}, so left out"
        problems.note(cause, origin, "" if places.file_per_image else name)


def once_each(pairs: Sequence[Pair], places: Places, problems: Problems) -> list[Pair]:
    """Keep the favoured annotation of each image. Two versions that rank alike are refused."""
    grouped = defaultdict(list)
    for pair in pairs:
        grouped[places.source_of(pair.record)].append(pair)
    sources = {key: found for key in grouped if (found := _merged(grouped[key], places, problems))}
    standings = {key: _standing(members, places) for key, members in sources.items()}
    kept: dict[Path, Pair] = {}
    main_by_name: dict[str, list[Pair]] = defaultdict(list)
    ranked = sorted(sources, key=lambda key: (standings[key], len(sources[key])), reverse=True)
    for source in ranked:
        members = sources[source]
        is_main, _, is_plain = standings[source]
        taken = {} if is_main else _originals(members, main_by_name)
        taken |= {image: kept[image] for image in members if image in kept}
        rivals = [image for image in taken if _are_rivals(taken[image], members[image], places)]
        differing = [i for i in taken if _content(taken[i].record) != _content(members[i].record)]
        # A backup or a model's output, beside the real thing.
        is_spare = not is_main and standings[ranked[0]][0] and (rivals or not is_plain)
        if is_spare or 2 * len(rivals) >= len(members):
            winner = places.source_of(taken[rivals[0]].record) if rivals else ranked[0]
            is_outranked = is_spare or standings[winner] > standings[source]
            is_outnumbered = len(sources[winner]) >= CLEAR_MAJORITY * len(members)
            if differing and not is_outranked and not is_outnumbered:
                raise _refusal(winner, source, differing[0])
            if differing or is_outranked:
                how = ", which differs" if differing else ""
                for origin in dict.fromkeys(pair.record.origin for pair in grouped[source]):
                    problems.add(f"left out in favour of {winner}{how}", origin)
                continue
        for image, pair in members.items():
            if first := taken.get(image):
                kept[first.image] = _joined(kept[first.image], pair, places)
                _report_repeat(first, pair, places, problems)
            else:
                kept[image] = pair
                main_by_name[image.name] += [pair] * is_main
    in_order = (
        kept[pair.image]
        for pair in pairs
        if pair.image in kept and kept[pair.image].record.origin == pair.record.origin
    )
    return list({pair.image: pair for pair in in_order}.values())
