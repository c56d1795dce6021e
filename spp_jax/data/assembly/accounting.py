"""The files that a reading did not use: naming each, and refusing where they are the dataset."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from spp_jax.data.assembly.choosing import Candidate
from spp_jax.data.assembly.sidecars import looks_like_annotations
from spp_jax.data.files import LFS_POINTER, UNDECODABLE, has_suffix, is_lfs_pointer, peek
from spp_jax.data.formats.names import Format
from spp_jax.data.formats.records import Claim
from spp_jax.data.inventory import DOCUMENT_SUFFIXES, Inventory
from spp_jax.data.naming import IMAGE_WORDS, lookalikes, split_in
from spp_jax.data.problems import reason
from spp_jax.errors import InputError

_NOT_ANNOTATIONS = re.compile(r"readme|licen[cs]e|copying|citation|requirements", re.IGNORECASE)
_FORMATS = "VOC, COCO, YOLO, labelme, CVAT, Label Studio"
_FILES_NAMED = 3
_SIDECARS_SAMPLED = 50
_CHARACTERS_QUOTED = 60


def _documents(inventory: Inventory) -> list[Path]:
    """The files that may hold annotations. The devkit's many lists do not."""
    return [
        path
        for path in inventory.candidates(DOCUMENT_SUFFIXES)
        if not _NOT_ANNOTATIONS.match(path.name) and "ImageSets" not in path.parts
    ]


def _is_pointer(path: Path) -> bool:
    return is_lfs_pointer(peek(path, 64).encode())


def refuse_pointers(
    inventory: Inventory, claims: Mapping[Format, Claim], *, only_vital: bool
) -> None:
    """The vital files are those without which the rest would read as another dataset."""
    claimed = {path for claim in claims.values() for path in claim.files}
    for path in (path for path in _documents(inventory) if path not in claimed):
        split = split_in(path.stem) or split_in(path.parent.name)
        is_vital = has_suffix(path.name, {".yaml", ".yml"}) or (
            split not in (None, "test") and has_suffix(path.name, {".json", ".csv", ".tsv"})
        )
        if (is_vital or not only_vital) and _is_pointer(path):
            raise InputError(f"{path}: {LFS_POINTER}")


def refuse_unread_sidecars(
    inventory: Inventory, folders: Candidate, failures: Mapping[Format, InputError]
) -> None:
    """About as many files as images hold positions, and the folders must not stand in for them."""
    documents = [path for path in _documents(inventory) if path not in folders.consulted]
    for suffix, count in Counter(path.suffix.lower() for path in documents).most_common():
        if count < 2 or 2 * count < len(folders.dataset.examples):
            return
        texts = {p: peek(p).strip() for p in documents if p.suffix.lower() == suffix}
        names = [name for names in inventory.images.values() for name in names]
        # A file or two of notes are not annotations, however few the images.
        is_named_alike = count > _FILES_NAMED or all(
            any(name.startswith(path.stem) for name in names) for path in texts
        )
        filled = [path for path, text in texts.items() if text]
        sample = filled[:: len(filled) // _SIDECARS_SAMPLED + 1]
        suspects = [path for path in sample if looks_like_annotations(texts[path])]
        if is_named_alike and suspects and 2 * len(suspects) >= len(sample):
            path = suspects[0]
            row = texts[path].splitlines()[0][:_CHARACTERS_QUOTED]
            why = next((f" ({error})" for name, error in failures.items() if name != "yolo"), "")
            raise InputError(
                f"{inventory.root}: {count} {suffix} files lie beside {len(names)} images, and "
                f"cannot be read as annotations{why}: {path} begins {row!r}. Accepted are "
                f"{_FORMATS} and CSV; a YOLO row is 'class x_centre y_centre width height', in "
                "fractions of the image. If the folders are the classes, pass "
                "--format folders"
            )


def nothing_found(inventory: Inventory, failure: InputError | None) -> InputError:
    source, documents = inventory.focus or inventory.root, _documents(inventory)
    if documents:
        # The first file may be a bystander, such as test.csv beside train.csv.
        named = ", ".join(map(str, documents[:_FILES_NAMED]))
        more = f" and {len(documents) - _FILES_NAMED} more" * (len(documents) > _FILES_NAMED)
        causes = [
            f"{named}{more} {'are' if documents[1:] else 'is'} not {_FORMATS} or a CSV of labels. "
            "Export to one of these, or pass --format NAME to see why not"
        ]
    else:
        causes = [f"there are no {_FORMATS} or CSV annotations"]
    if failure:
        causes.append(f"As class folders: {reason(failure, source)}")
    if not documents and source.name.lower() in IMAGE_WORDS:
        causes.append("If the annotations are beside this folder, give its parent")
    if undecodable := inventory.undecodable:
        causes.append(f"{len(undecodable)} files, such as {undecodable[0]}, are {UNDECODABLE}")
    return InputError(f"{source}: no dataset found: {'. '.join(causes)}")


def account(
    chosen: Candidate,
    candidates: Sequence[Candidate],
    claims: Mapping[Format, Claim],
    failures: Mapping[Format, InputError],
    inventory: Inventory,
) -> None:
    """Name the other readings, and each file that the chosen one has not used or reported."""
    problems, known = chosen.problems, {*chosen.claim.files, *chosen.consulted}
    for name, claim in claims.items():
        cause = f"{name} annotations, which were not used; --format {name} reads them instead"
        if name in failures:
            cause = f"{name} annotations, which were not used and cannot be read ({failures[name]})"
        for path in (path for path in claim.files if path not in known):
            (problems.add if name in failures else problems.note)(cause, path)
        known.update(claim.files)
    for other in (each.dataset for each in candidates if each.format == "folders"):
        if len(other.classes) > 1 and len(other.examples) > len(chosen.dataset.examples):
            counts = f"{len(other.examples)} images in {len(other.classes)} classes"
            problems.note(f"--format folders reads this as class folders instead: {counts}")
    for path in _documents(inventory):
        if path in known:
            continue
        if _is_pointer(path):
            problems.add(LFS_POINTER, path)
        elif path.suffix != ".txt" or peek(path).strip():
            problems.note("not annotations in a known format, so not read", path)
    if not inventory.focus:
        for path in inventory.undecodable:
            problems.add(f"{UNDECODABLE} ({path.suffix.lower()}), so left out", path)
        for folder, why in inventory.closed.items():
            problems.add(f"a folder was not entered: {why}", folder)
    for names in lookalikes(chosen.dataset.classes):
        cause = "classes differ only in case, spacing or Unicode form, and were kept apart"
        problems.doubt(cause, " and ".join(map(repr, names)))
