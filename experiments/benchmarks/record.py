"""The result file, which holds each row from the moment that it is finished."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import spp_jax
from experiments.benchmarks.harness import HERE, Comparison
from experiments.benchmarks.start_up import Timing
from experiments.support.report import provenance
from spp_jax.atomic import write_text
from spp_jax.data.files import read_json
from spp_jax.errors import InputError


def fingerprint(settings: object) -> str:
    """Of the code, the shipped weights, the settings, the versions and the hardware."""
    checksum = hashlib.sha256(json.dumps(provenance(settings) | {"command": None}).encode())
    for folder in (Path(spp_jax.__file__).parent, HERE):
        for file in sorted([*folder.rglob("*.py"), *folder.rglob("*.npz")]):
            checksum.update(file.read_bytes())
    return checksum.hexdigest()[:16]


@dataclass(frozen=True)
class Record:
    path: Path
    settings: Mapping[str, Path | None]
    fingerprint: str
    # By title.
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    commands: dict[str, Timing] = field(default_factory=dict)

    def save(self) -> None:
        content = provenance(self.settings) | {
            "fingerprint": self.fingerprint,
            "results": list(self.comparisons.values()),
            "commands": list(self.commands.values()),
        }
        write_text(self.path, json.dumps(content, indent=1) + "\n")


def open_record(path: Path, settings: Mapping[str, Path | None]) -> Record:
    """With the file's rows, if nothing that they depend on has changed."""
    record = Record(path, settings, fingerprint(settings))
    try:
        saved = read_json(path) if path.exists() else {}
    except InputError:  # It is replaced, as any stale one is.
        return record
    if isinstance(saved, dict) and saved.get("fingerprint") == record.fingerprint:
        record.comparisons.update({each["work"]: each for each in saved["results"]})
        record.commands.update({each["work"]: each for each in saved["commands"]})
    return record
