"""The folder of a training run: checkpoints, and the outputs that follow from them."""

from __future__ import annotations

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from spp_jax.atomic import remove_partial_writes, write_text
from spp_jax.classify.training.config import flag
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.models.storage.bundle import Bundle, read_bundle, require_free, write_bundle
from spp_jax.progress import log
from spp_jax.viz.curves import training_curves
from spp_jax.viz.figures import save_figure

CHECKPOINTS_KEPT = 2
# A line of metrics.jsonl.
Metrics: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class Position:
    """How far a run has come: the finished epochs' metrics, and batches done in the next."""

    history: tuple[Metrics, ...] = ()
    batch: int = 0
    # Of the epoch under way, which keeps its size even if --epochs changes.
    size: int | None = None
    # Version 0.1 took the sizes from the first on, whichever came last, and its runs still do.
    ends_on_largest: bool = True

    @property
    def epoch(self) -> int:
        return len(self.history) + 1


@dataclass(frozen=True)
class RunFolder:
    root: Path

    @property
    def model(self) -> Path:
        return self.root / "model"

    @property
    def curves(self) -> Path:
        return self.root / "curves.png"

    @property
    def metrics(self) -> Path:
        return self.root / "metrics.jsonl"

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints"

    def _saved(self) -> list[Path]:
        return sorted(self.checkpoints.glob(f"epoch{5 * '[0-9]'}-batch{8 * '[0-9]'}"))

    def _event_files(self) -> list[Path]:
        return list(self.root.glob("tensorboard/events.out.tfevents.*"))

    def prepare(self, overwrite: bool) -> None:
        may_replace = overwrite or bool(self._saved())
        require_free(self.model, may_replace)
        outputs = [self.metrics, self.curves, *self._event_files()]
        if not may_replace and (taken := next(filter(Path.exists, outputs), None)):
            raise InputError(
                f"{taken} is from another run; choose another --out, or pass --overwrite"
            )
        for checkpoint in self._saved() if overwrite else ():
            shutil.rmtree(checkpoint)
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        for folder in (self.root, self.checkpoints, self.root / "tensorboard"):
            remove_partial_writes(folder)

    def latest_checkpoint(self, settings: dict[str, object]) -> tuple[Position, Bundle] | None:
        """The newest checkpoint that can be read, if it was made with these settings."""
        saved = self._saved()
        while saved:
            try:
                bundle = read_bundle(saved.pop())
            except InputError as error:
                if not saved:
                    raise InputError(f"{error}. Pass --overwrite to start again") from error
                log.warning("%s; going back to the checkpoint before", error)
                continue
            found = bundle.description
            self._require_same(found["settings"], settings)
            order = found.get("size"), found.get("ends_on_largest", False)
            return Position(tuple(found["history"]), found["batch"], *order), bundle
        return None

    def _require_same(self, saved: dict[str, object], asked: dict[str, object]) -> None:
        changes = [
            f"{flag(name)} was {value} and is now {asked[name]}"
            for name, value in saved.items()
            if asked[name] != value
        ]
        if changes:
            raise InputError(
                f"{self.root} holds a run with other settings: {'; '.join(changes)}. Repeat them "
                "to resume, choose another --out, or pass --overwrite to start again"
            )

    def save_checkpoint(
        self, position: Position, settings: dict[str, object], arrays: dict[str, np.ndarray]
    ) -> None:
        description = {
            "kind": "checkpoint",
            "settings": settings,
            "history": position.history,
            "batch": position.batch,
            "size": position.size,
            "ends_on_largest": position.ends_on_largest,
        }
        path = self.checkpoints / f"epoch{position.epoch:05d}-batch{position.batch:08d}"
        write_bundle(path, Bundle(description, arrays))
        for old in [other for other in self._saved() if other <= path][:-CHECKPOINTS_KEPT]:
            shutil.rmtree(old)

    def publish(self, network: Network, position: Position, title: str) -> None:
        """Rewrite every output from the history, so that no crash can double or lose a line."""
        network.save(self.model, overwrite=True)
        lines = "".join(json.dumps(row) + "\n" for row in position.history)
        write_text(self.metrics, lines)
        save_figure(training_curves(position.history, title), self.curves)
        self._write_events(position)

    def _write_events(self, position: Position) -> None:
        from tensorboardX import SummaryWriter

        folder, suffix = self.root / "tensorboard", f".{position.epoch}"
        for path in self._event_files():
            path.unlink()
        # purge_step tells a running TensorBoard to forget what it read from the older file.
        with SummaryWriter(str(folder), purge_step=0, filename_suffix=suffix) as writer:
            for row in position.history:
                for name in row.keys() - {"epoch"}:
                    writer.add_scalar(name, row[name], int(row["epoch"]))
