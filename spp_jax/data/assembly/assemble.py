"""The one stage that turns any format's records into a `Dataset`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from spp_jax.data.assembly.background import background
from spp_jax.data.assembly.boxes import checked_objects
from spp_jax.data.assembly.duplicates import once_each
from spp_jax.data.assembly.mirroring import mirrored
from spp_jax.data.assembly.nearby import images_nearby
from spp_jax.data.assembly.pairing import Pair, pair_records, stated_name, stem_key, wanted_stems
from spp_jax.data.assembly.places import Places
from spp_jax.data.assembly.splits import divide, inside
from spp_jax.data.dataset import Dataset, Example, Task
from spp_jax.data.formats.records import Reading, Record
from spp_jax.data.inventory import Inventory
from spp_jax.data.naming import image_stem, is_secondary
from spp_jax.data.problems import Problems
from spp_jax.data.spellings import real_files
from spp_jax.errors import InputError
from spp_jax.progress import track

NOT_FOUND = "its image was not found; --images names the folder of the images"


def _images_to_pair(reading: Reading, inventory: Inventory, problems: Problems) -> list[Path]:
    """Those in the source, and if most are not there, those beside it."""
    images = list(inventory.image_paths())
    present = {stem_key(image.name) for image in images}
    records = (record for record in reading.records if not record.embedded)
    wanted = (wanted_stems(record, reading.file_per_image) for record in records)
    absent = [stems for stems in wanted if present.isdisjoint(stems)]
    if 2 * len(absent) <= len(reading.records):
        return images
    stems = {stem for stems in absent for stem in stems}
    return list(dict.fromkeys(images + images_nearby(inventory, stems, problems)))


def _is_name_of(name: str, image: Path) -> bool:
    return stem_key(image.name) in (stem_key(name), stem_key(Path(name).stem))


def _usable(pairs: Sequence[Pair], file_per_image: bool, problems: Problems) -> list[Pair]:
    """Boxes in pixels stay without their image, as they can still be scored against."""
    usable = []
    for pair in pairs:
        record, name = pair.record, stated_name(pair.record)
        if not pair.is_found and record.may_be_remark:
            cause = "left out a row that names no image, such as a row of totals"
            problems.note(cause, record.origin, record.image)
            continue
        if not pair.is_found and not record.embedded:
            problems.add(NOT_FOUND, record.origin, "" if file_per_image else record.image)
            is_copy = file_per_image and is_secondary(record.origin.stem)
            if (record.is_relative and not record.size) or record.label is not None or is_copy:
                continue
        elif pair.is_found and file_per_image and name and not _is_name_of(name, pair.image):
            detail = f"says {name!r}; paired with {pair.image.name}"
            problems.note("states another name than its image's", record.origin, detail)
        usable.append(pair)
    return usable


def _unique_names(pairs: Sequence[Pair], places: Places) -> list[str]:
    """The stem; where that is shared, with its folders; and if need be, with its extension."""

    def choices(pair: Pair) -> tuple[str, ...]:
        # The devkit's lists and results name an image after its XML file.
        is_devkit = places.file_per_image and pair.record.origin.suffix.lower() == ".xml"
        named = pair.record.origin if is_devkit else pair.image
        stem = image_stem(named.stem if is_devkit else named.name)
        folders = places.of_folder(named.parent).parts
        whole = "/".join([*places.of_folder(pair.image.parent).parts, pair.image.name])
        return stem, "/".join([*folders, stem]), whole, pair.image.as_posix()

    options = list(map(choices, pairs))
    names = [each[0] for each in options]
    for level in (1, 2, 3):
        counts = Counter(names)
        names = [
            name if counts[name] == 1 else each[level]
            for name, each in zip(names, options, strict=True)
        ]
    return names


def _classes(reading: Reading, pairs: Sequence[Pair]) -> tuple[str, ...]:
    records = [pair.record for pair in pairs]
    tables = {id(record.category_names): record.category_names or {} for record in records}
    names = {name for table in tables.values() for name in table.values()}
    names |= {shape.name for record in records for shape in record.shapes}
    names |= {name for record in records for name in record.labels or (record.label or "",)}
    return tuple(sorted(names.union(reading.classes) - {""}))


def _task(reading: Reading) -> Task:
    kinds = {record.label is None: record.origin for record in reading.records}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} has boxes and {kinds[False]} has a class for each image; give the one "
            "you mean as the dataset"
        )
    if any(record.labels is not None for record in reading.records):
        return "multi-label"
    return "classification" if False in kinds else "detection"


def _examples(
    reading: Reading,
    pairs: Sequence[Pair],
    classes: Sequence[str],
    places: Places,
    problems: Problems,
) -> dict[Path, Example]:
    labels, examples = {name: index for index, name in enumerate(classes)}, {}
    named = zip(pairs, _unique_names(pairs, places), strict=True)
    for pair, name in track(named, "checking annotations", len(pairs)):
        record = pair.record
        image = pair.image if pair.is_found else record.embedded or pair.image
        if record.labels is not None:
            shown = tuple(labels[each] for each in record.labels)
            examples[pair.image] = Example(name, image, labels=shown)
        elif record.label:
            examples[pair.image] = Example(name, image, labels[record.label])
        elif objects := checked_objects(pair, labels, reading.has_crowds, problems):
            examples[pair.image] = _known_by(Example(name, image, -1, objects), pair, record)
    return examples


def _known_by(example: Example, pair: Pair, record: Record) -> Example:
    """With the ids that the file of `record` has for the image, and the names of links to it."""
    others = [each for each in (pair.record, *pair.repeats) if each is not record]
    ids = [e.coco_id for e in others if e.origin == record.origin and e.coco_id is not None]
    names = [image_stem(stated_name(each)) or each.origin.stem for each in others]
    return replace(
        example,
        coco_id=record.coco_id,
        category_names=record.category_names,
        aliases=(*ids, *names),
    )


def _in_split(example: Example, pair: Pair, split: str, places: Places) -> Example:
    """The files of two splits may each have an id of their own for one image."""
    if example.objects is None or not pair.also_in:
        return example
    own = (each for each in (pair.record, *pair.repeats) if places.split_of(each) == split)
    record = next(own, pair.record)
    return example if record is pair.record else _known_by(example, pair, record)


def _report_unused(pool: Inventory, seen: set[Path], places: Places, problems: Problems) -> None:
    inventory, stems = places.inventory, {stem_key(image.name): image for image in sorted(seen)}

    def could_replace(image: Path, used: Path) -> bool:
        """`drawn/a.jpg` could be what is meant by `images/a.jpg`, but `dog/0` not by `cat/0`."""
        own, other = places.of_folder(image.parent), places.of_folder(used.parent)
        return image.parent != used.parent and (own.is_secondary or other.marks <= own.marks)

    unused = real_files(image for image in pool.image_paths() if image not in seen)
    files = {file: image for image, file in real_files(seen if unused else ()).items()}
    for image, file in unused.items():
        if file in files:
            problems.note("another path to an image that is used once", image, str(files[file]))
        elif (used := stems.get(stem_key(image.name))) and could_replace(image, used):
            cause = "left out for another image of its name; --images chooses the folder"
            problems.add(cause, image, f"{used} was used")
        else:
            problems.add("has no annotation, so left out", image)
    if pool is not inventory:
        images = list(inventory.image_paths())
        within = set(inside([pool.root], images))
        for image in (image for image in images if image not in within):
            problems.add("outside --images, so left out", image)


def assemble(
    reading: Reading, inventory: Inventory, images: Inventory | None, problems: Problems
) -> tuple[Dataset, list[Path]]:
    """The dataset, and the files besides annotations that it took. `images` is from `--images`."""
    task, places = _task(reading), Places(inventory, reading.file_per_image)
    pool = list(images.image_paths()) if images else _images_to_pair(reading, inventory, problems)
    mirrors = mirrored(reading, inventory, images) if images else None
    pairs = pair_records(reading.records, pool, places, problems, mirrors=mirrors)
    pairs = _usable(pairs, reading.file_per_image, problems)
    empty, copies = (
        background(reading, pairs, pool, places, problems)
        if reading.has_background
        else ([], set())
    )
    pairs = once_each(pairs, places, problems)
    if not pairs:
        where = reading.records[0].origin if reading.records else inventory.focus or inventory.root
        cause = "none of its images were found; name their folder with --images"
        raise InputError(f"{where}: {cause if reading.records else 'it annotates no image'}")
    if empty:
        pairs = sorted(pairs + empty, key=lambda pair: pair.image)
    division = divide(reading, pairs, places, problems)
    if not inventory.focus or reading.has_background:
        seen = copies | {pair.image for pair in pairs}
        _report_unused(images or inventory, seen, places, problems)
    pairs = [pair for pair in pairs if pair.image not in division.left_out]
    classes = _classes(reading, pairs)
    examples = _examples(reading, pairs, classes, places, problems)
    by_image = {pair.image: pair for pair in pairs}
    splits = {
        split: [
            _in_split(examples[i], by_image[i], split, places) for i in members if i in examples
        ]
        for split, members in division.splits.items()
    }
    dataset = Dataset(str(inventory.root), task, classes, list(examples.values()), splits)
    tables = {id(e.category_names): e.category_names or {} for e in dataset.examples}.values()
    ids = {name: key for table in tables for key, name in table.items()}
    if ids and set(classes) <= set(ids):
        dataset = replace(dataset, coco_category_ids=tuple(ids[name] for name in classes))
    return dataset, [*reading.consulted, *division.consulted]
