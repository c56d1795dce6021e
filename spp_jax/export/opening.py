"""Opening a file that `spp export` wrote. It imports no JAX."""

from __future__ import annotations

from pathlib import Path
from typing import TypeAlias

from spp_jax.data.images.decoding import first_bytes, refuse_lfs_pointer
from spp_jax.errors import InputError
from spp_jax.export.classifier import ExportedClassifier
from spp_jax.export.detector import ExportedDetector
from spp_jax.export.facts import INPUT, OUTPUT, read_facts
from spp_jax.export.session import Session

Exported: TypeAlias = ExportedDetector | ExportedClassifier


def from_session(session: Session, name: str) -> Exported:
    facts, shapes = read_facts(name, session.metadata), session.shapes
    rows = len(facts.classes) + 4 * (facts.task == "detect")
    has_output = OUTPUT in shapes and (not facts.classes or shapes[OUTPUT][:2] == (1, rows))
    if shapes.get(INPUT) != (1, 3, *facts.size) or not has_output:
        raise InputError(f"{name} has been changed: its input or output is not as it was exported")
    return (ExportedDetector if facts.task == "detect" else ExportedClassifier)(session, facts)


def open_exported(path: Path) -> Exported:
    path = path.expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file; spp export writes one")
    refuse_lfs_pointer(str(path), first_bytes(path))
    return from_session(Session(path.read_bytes(), str(path)), str(path))
