"""Multi-size training (sections 2.3 and 3.1), resumable at any step."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from spp_jax.classify.training.config import TrainConfig, with_defaults
from spp_jax.classify.training.devices import data_mesh, largest_on_any_host, replicate, shard_batch
from spp_jax.classify.training.interruption import (
    DivergedError,
    TrainingInterrupted,
    deferred_signals,
)
from spp_jax.classify.training.recipes import (
    RECIPES,
    plateau_scale,
    update_direction,
    warm_cosine_scale,
)
from spp_jax.classify.training.run_folder import Position, RunFolder
from spp_jax.classify.training.steps import (
    initial_state,
    make_train_step,
    make_validation_step,
    zero_totals,
)
from spp_jax.data.dataset import Dataset, Example
from spp_jax.data.images.augmentation import ColourStatistics, Cropping, colour_statistics
from spp_jax.data.images.resizing import PAPER_SHORT_SIDE, at_input_size
from spp_jax.data.object_examples import one_example_per_object
from spp_jax.data.sources import open_dataset
from spp_jax.data.streaming.loader import Augmentation, Loader
from spp_jax.errors import InputError
from spp_jax.models.network import Network, paper_network
from spp_jax.models.preprocessing import Preprocessing
from spp_jax.models.weights import weights_of, with_weights
from spp_jax.progress import log, progress_bar, track
from spp_jax.settings import to_json

OBJECT_SHORT_SIDE = 400
CPU_MICROBATCH = 8
# Reading the loss stalls an accelerator, and asking other hosts costs a round trip.
STEPS_BETWEEN_CHECKS = 10
# These may differ when a run is resumed.
_FREE_SETTINGS = {"out", "epochs", "microbatch_size", "workers", "checkpoint_seconds", "overwrite"}


@dataclass(frozen=True)
class TrainResult:
    network: Network
    history: tuple[dict[str, Any], ...]
    folder: RunFolder


def train(config: TrainConfig) -> TrainResult:
    """Train on every device of every host, continuing the run in `config.out` if there is one."""
    dataset = open_dataset(config.data, "detection" if config.object_crops else "classification")
    if config.object_crops:
        dataset = one_example_per_object(dataset)
    run = _Run(with_defaults(config, dataset), dataset)
    with deferred_signals() as signals:
        return run.finish(signals)


def _describe_data(classes: Sequence[str], *splits: Sequence[Example]) -> str:
    """Identifies a dataset even after its folder has moved."""
    checksum = hashlib.sha256(repr(classes).encode())
    for examples in splits:
        for index in range(0, len(examples), -(-len(examples) // 10_000)):
            checksum.update(repr((examples[index].name, examples[index].label)).encode())
    sizes = " + ".join(str(len(examples)) for examples in splits)
    return f"{sizes} images in {len(classes)} classes (checksum {checksum.hexdigest()[:8]})"


class _Run:
    def __init__(self, config: Any, dataset: Dataset) -> None:
        self.config, self.folder, self.mesh = config, RunFolder(config.out), data_mesh()
        self.title = f"{config.backbone}, width {config.width:g}, on {dataset.name}"
        self.is_writer = jax.process_index() == 0
        splits = dataset.training_and_validation()
        self._require_trainable(dataset, splits[1])
        side = max(config.sizes)
        short_side = OBJECT_SHORT_SIDE if config.object_crops else PAPER_SHORT_SIDE
        self.cropping = Cropping(side, at_input_size(short_side, side), config.object_crops)
        process = jax.process_index(), jax.process_count()
        self.training, self.validation = (
            Loader(examples, self.cropping, config.batch_size, process, config.workers)
            for examples in splits
        )
        self.settings = {k: v for k, v in to_json(config).items() if k not in _FREE_SETTINGS}
        self.settings["data"] = _describe_data(dataset.classes, *splits)
        direction, is_cpu = update_direction(config.recipe), jax.default_backend() == "cpu"
        microbatch = config.microbatch_size or (CPU_MICROBATCH if is_cpu else None)
        self.train_step = make_train_step(direction, self.mesh, config.dtype, microbatch)
        self.validation_step = make_validation_step(self.mesh, config.dtype, microbatch)
        self._start_or_resume(dataset.classes, direction)

    def _require_trainable(self, dataset: Dataset, validation: Sequence[Example]) -> None:
        if len(dataset.classes) < 2 or not len(validation):
            raise InputError(
                f"{dataset.name}: training needs two classes, and a class with two images so "
                f"that one can be held out; found the classes {list(dataset.classes)[:5]}"
            )
        if self.config.batch_size % self.mesh.size:
            raise InputError(
                f"--batch-size {self.config.batch_size} is not a multiple of the "
                f"{self.mesh.size} devices"
            )

    def _new_network(self, classes: Sequence[str], mean_image: np.ndarray) -> Network:
        config, recipe = self.config, RECIPES[self.config.recipe]
        deviation = (recipe.pixel_deviation,) * 3
        return paper_network(
            config.backbone,
            classes,
            width=config.width,
            levels=None if config.no_spp else config.levels,
            preprocessing=Preprocessing(deviation=deviation, input_size=self.cropping.side),
            mean_image=mean_image if config.mean == "image" else None,
            init=recipe.init,
            dropout=recipe.dropout,
            seed=config.seed,
        )

    def _start_or_resume(self, classes: Sequence[str], direction: Any) -> None:
        def new_state(mean_image: Any) -> Any:
            return initial_state(self._new_network(classes, mean_image), direction)

        shapes = jax.eval_shape(new_state, np.zeros((*2 * [self.cropping.side], 3), np.float32))
        if min(self.config.sizes) < (least := shapes.network.map_spec().geometry.min_input_size):
            raise InputError(f"--sizes must be at least {least} for {self.config.backbone}")
        if self.is_writer:
            self.folder.prepare(self.config.overwrite)
        largest_on_any_host(0)
        log.info("%s: %s, %s recipe", self.title, self.settings["data"], self.config.recipe)
        if found := self.folder.latest_checkpoint(self.settings):
            self.position, bundle = found
            if len(self.position.history) + bool(self.position.batch) > self.config.epochs:
                raise InputError(
                    f"{self.folder.root} is already past --epochs {self.config.epochs}"
                )
            self.components = bundle.arrays["colour_components"]
            state = with_weights(shapes, bundle.arrays)
            log.info(
                "Resuming after %d epochs and %d batches",
                self.position.epoch - 1,
                self.position.batch,
            )
        else:
            sample = 10_000 if self.config.recipe == "paper" else 1_000
            colours: ColourStatistics = colour_statistics(
                self.training.examples, self.cropping, sample
            )
            self.position, self.components = Position(), colours.components
            state = jax.jit(new_state)(colours.mean_image)
        self.state = replicate(state, self.mesh)

    def finish(self, signals: list[int]) -> TrainResult:
        if self.position.history and not self.position.batch:
            self._publish()  # A crash may have fallen between the checkpoint and the outputs.
        while self.position.epoch <= self.config.epochs:
            rates = self._learning_rates()
            self._train_epoch(rates, signals)
            self._close_epoch(rates)
        largest_on_any_host(0)
        network = with_weights(self.state.network, weights_of(self.state.network))
        return TrainResult(network, self.position.history, self.folder)

    def _learning_rates(self) -> list[float]:
        """One for each batch of the current epoch."""
        steps, history = len(self.training), self.position.history
        if self.config.recipe == "paper":
            scales = [plateau_scale([row["top1_error"] for row in history])] * steps
        else:
            first, total = len(history) * steps, self.config.epochs * steps
            scales = [warm_cosine_scale(first + step, total) for step in range(steps)]
        return [self.config.learning_rate * scale for scale in scales]

    def _train_epoch(self, rates: Sequence[float], signals: list[int]) -> None:
        config, epoch, start = self.config, self.position.epoch, self.position.batch
        size, augmentation = (
            config.size_in(epoch),
            Augmentation(config.seed, epoch, self.components),
        )
        key = np.random.SeedSequence([config.seed, epoch]).generate_state(2)
        check_every = (
            1 if self.mesh.size == 1 and jax.default_backend() == "cpu" else STEPS_BETWEEN_CHECKS
        )
        title, count = f"epoch {epoch}/{config.epochs} at {size}", len(self.training.examples)
        saved_at = time.monotonic()
        with progress_bar(title, count, done=start * config.batch_size) as advance:
            for number, batch in enumerate(self.training.batches(size, augmentation, start), start):
                rate = np.float32(rates[number])
                self.state = self.train_step(self.state, shard_batch(batch, self.mesh), rate, key)
                self.position = replace(self.position, batch=number + 1)
                if number % check_every == 0:
                    self._require_finite([self.state.totals.loss])
                    is_due = time.monotonic() - saved_at >= config.checkpoint_seconds
                    stop, save = largest_on_any_host(max(signals, default=0), is_due)
                    if stop or save:
                        self._checkpoint()
                        saved_at = time.monotonic()
                    if stop:
                        message = f"Saved a checkpoint in epoch {epoch}; the same command resumes"
                        raise TrainingInterrupted(message, stop)
                advance(min(config.batch_size, count - number * config.batch_size))

    def _close_epoch(self, rates: Sequence[float]) -> None:
        epoch, totals = self.position.epoch, jax.device_get(self.state.totals)
        self._require_finite([totals.loss])
        counts = np.zeros(3, np.int64)
        batches = self.validation.batches(self.cropping.side)
        for batch in track(batches, "validating", len(self.validation), "batches"):
            counts += np.asarray(
                self.validation_step(self.state.network, shard_batch(batch, self.mesh))
            )
        row = {
            "epoch": epoch,
            "size": self.config.size_in(epoch),
            "loss": float(totals.loss) / max(int(totals.images), 1),
            "top1_error": float(counts[1] / counts[0]),
            "top5_error": float(counts[2] / counts[0]),
            "learning_rate": float(f"{np.mean(rates):.6g}"),
            "validation_images": int(counts[0]),
            "skipped_images": int(totals.skipped),
        }
        self.position = Position((*self.position.history, row))
        self.state = self.state._replace(totals=replicate(zero_totals(), self.mesh))
        self._checkpoint()
        self._publish()
        skipped = f", {totals.skipped} unreadable images skipped" if totals.skipped else ""
        log.info(
            f"epoch {epoch}/{self.config.epochs} at {row['size']}: loss {row['loss']:.3f}, "
            f"validation error {row['top1_error']:.1%} top-1, {row['top5_error']:.1%} top-5"
            + skipped
        )

    def _require_finite(self, arrays: Any) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise DivergedError(
                f"the loss or the weights stopped being finite in epoch {self.position.epoch}. "
                f"The last good checkpoint, if any, is kept in {self.folder.checkpoints}. Train "
                f"into another --out with a --learning-rate below {self.config.learning_rate:g}"
            )

    def _checkpoint(self) -> None:
        arrays = weights_of(self.state) | {"colour_components": self.components}
        self._require_finite(arrays.values())
        if self.is_writer:
            self.folder.save_checkpoint(self.position, self.settings, arrays)
        largest_on_any_host(0)

    def _publish(self) -> None:
        if self.is_writer:
            self.folder.publish(self.state.network, self.position, self.title)
