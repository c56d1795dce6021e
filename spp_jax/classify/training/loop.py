"""Multi-size training (sections 2.3 and 3.1), resumable at any step."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import jax
import numpy as np

from spp_jax.classify.training.agreement import (
    failing_together,
    largest_on_any_host,
    require_same_on_every_host,
)
from spp_jax.classify.training.config import TrainConfig, with_defaults
from spp_jax.classify.training.devices import data_mesh, replicate, shard_batch
from spp_jax.classify.training.interruption import (
    DivergedError,
    StopRequest,
    TrainingInterrupted,
    deferred_signals,
)
from spp_jax.classify.training.memory import compile_and_release
from spp_jax.classify.training.recipes import (
    RECIPES,
    plateau_scale,
    update_direction,
    warm_cosine_scale,
)
from spp_jax.classify.training.run_folder import Metrics, Position, RunFolder
from spp_jax.classify.training.starts import start_of
from spp_jax.classify.training.steps import (
    Trained,
    TrainState,
    initial_state,
    make_train_step,
    make_validation_step,
    zero_totals,
)
from spp_jax.classify.training.subsets import split_per_class
from spp_jax.classify.training.tuning import Tuning
from spp_jax.data.dataset import Dataset, Example, Task, chain
from spp_jax.data.images.augmentation import colour_statistics
from spp_jax.data.object_examples import one_example_per_object
from spp_jax.data.sources import open_dataset
from spp_jax.data.streaming.loader import Augmentation, Loader
from spp_jax.errors import InputError
from spp_jax.models.network import Network
from spp_jax.models.weights import weights_of, with_weights
from spp_jax.precision import matmul_precision
from spp_jax.progress import log, progress_bar, track
from spp_jax.settings import to_json
from spp_jax.shapes import AnyArray, Float, Host

CPU_MICROBATCH = 8
# Reading the loss stalls an accelerator, and asking other hosts costs a round trip.
STEPS_BETWEEN_CHECKS = 10
FIRST_STEP_MESSAGE = "The first step is done"
# These may differ between hosts. The data is compared by what was read, however it was found.
_LOCAL_SETTINGS = {"out", "format", "images", "encoding", "workers", "checkpoint_seconds"}
# These may differ when a run is resumed.
_FREE_SETTINGS = _LOCAL_SETTINGS | {"epochs", "microbatch_size", "precision", "overwrite"}


@dataclass(frozen=True)
class TrainResult:
    network: Network
    history: tuple[Metrics, ...]
    folder: RunFolder


def train(config: TrainConfig) -> TrainResult:
    """Train on every device of every host, continuing the run in `config.out` if there is one.

    Args:
      config: The settings, which are the flags of `spp train`.

    Returns:
      The trained `network`, and a `history` with the metrics of each epoch.

    Raises:
      KeyboardInterrupt: On SIGTERM or Ctrl-C, once a checkpoint is saved.

    Example::

        result = train(TrainConfig("pets", Path("runs/pets"), width=0.25, epochs=10))
        print(result.history[-1]["top1_error"])
    """
    with deferred_signals() as stop, matmul_precision(config.precision), ExitStack() as stack:
        with failing_together(), stop.starting():
            dataset = _open(config)
            run = _Run(with_defaults(config, dataset), dataset, stop)
            stack.enter_context(run.loader)
        require_same_on_every_host(run.settings_except(_LOCAL_SETTINGS))
        with failing_together():
            if run.is_writer:
                run.folder.prepare(config.overwrite)
        with failing_together(), stop.starting():
            run.start_or_resume()
        return run.finish()


def _open(config: TrainConfig) -> Dataset:
    task: Task = "detection" if config.object_crops else "classification"
    dataset = open_dataset(
        config.data, task, format=config.format, images=config.images, encoding=config.encoding
    )
    return one_example_per_object(dataset) if config.object_crops else dataset


def _describe_data(classes: Sequence[str], *splits: Sequence[Example]) -> str:
    """Identifies a dataset even after its folder has moved."""
    checksum = hashlib.sha256(repr(classes).encode())
    for examples in splits:
        for index in range(0, len(examples), -(-len(examples) // 10_000)):
            checksum.update(repr((examples[index].name, examples[index].label)).encode())
    sizes = " + ".join(str(len(examples)) for examples in splits)
    return f"{sizes} images in {len(classes)} classes (checksum {checksum.hexdigest()[:8]})"


class _Run:
    def __init__(self, config: TrainConfig, dataset: Dataset, stop: StopRequest) -> None:
        assert config.recipe and config.epochs, "with_defaults fills these in"
        assert config.batch_size and config.learning_rate
        self.recipe, self.epochs = config.recipe, config.epochs
        self.batch_size, self.learning_rate = config.batch_size, config.learning_rate
        self.config, self.stop = config, stop
        self.folder, self.mesh = RunFolder(config.out), data_mesh()
        self.is_writer = jax.process_index() == 0
        training, validation = dataset.training_and_validation()
        splits = (
            split_per_class(training, config.per_class)[0],
            split_per_class(validation, config.validation_per_class)[0],
        )
        self._require_trainable(dataset, splits[1])
        self.data = _describe_data(dataset.classes, *splits)
        self.start = start_of(config, dataset.classes)
        if min(config.sizes) < (least := self.start.least_size):
            raise InputError(f"--sizes must be at least {least} for {config.backbone}")
        self.title, self.cropping = f"{self.start.title}, on {dataset.name}", self.start.cropping
        examples, process = chain(splits), (jax.process_index(), jax.process_count())
        self.loader = Loader(examples, self.cropping, self.batch_size, process, config.workers)
        self.training = range(len(splits[0]))
        self.validation = range(len(splits[0]), len(examples))
        self.direction = update_direction(self.recipe, trains_backbone=config.tune != "head")
        is_cpu = jax.default_backend() == "cpu"
        self.check_every = 1 if is_cpu else STEPS_BETWEEN_CHECKS
        microbatch = config.microbatch_size or (CPU_MICROBATCH if is_cpu else None)
        self.train_step = make_train_step(
            self.direction,
            self.mesh,
            config.dtype,
            microbatch,
            RECIPES[self.recipe].label_smoothing,
        )
        self.validation_step = make_validation_step(self.mesh, config.dtype, microbatch)
        self.saved: Position | None = None
        self.has_stepped = False

    def settings_except(self, names: set[str]) -> dict[str, object]:
        settings = to_json(self.config) | {"data": self.data, "backbone": self.start.identity}
        return {name: value for name, value in settings.items() if name not in names}

    def _require_trainable(self, dataset: Dataset, validation: Sequence[Example]) -> None:
        if len(dataset.classes) < 2 or not len(validation):
            raise InputError(
                f"{dataset.name}: training needs two classes, and a class with two images so "
                f"that one can be held out; found the classes {list(dataset.classes)[:5]}"
            )
        if self.batch_size % self.mesh.size:
            raise InputError(
                f"--batch-size {self.batch_size} is not a multiple of the {self.mesh.size} devices"
            )

    def _new_state(self, model: Trained) -> TrainState:
        return initial_state(model, self.direction)

    def _network(self) -> Network:
        """On this host alone."""
        model = self.state.network
        return (
            model.folded() if isinstance(model, Tuning) else with_weights(model, weights_of(model))
        )

    def start_or_resume(self) -> None:
        log.info("%s: %s, %s recipe", self.title, self.data, self.recipe)
        if found := self.folder.latest_checkpoint(self.settings_except(_FREE_SETTINGS)):
            self.position, bundle = found
            epochs, batches = len(self.position.history), self.position.batch
            if epochs + bool(batches) > self.epochs:
                raise InputError(f"{self.folder.root} is already past --epochs {self.epochs}")
            self.components: Float[Host, "3 3"] = bundle.arrays["colour_components"]
            shapes = jax.eval_shape(self._new_state, self.start.shapes)
            self.saved, state = self.position, with_weights(shapes, bundle.arrays)
            log.info("Resuming after %d epochs and %d batches", epochs, batches)
        else:
            examples = self.loader.examples[: len(self.training)]
            colours = colour_statistics(examples, self.cropping, RECIPES[self.recipe].samples)
            self.position, self.components = Position(), colours.components
            model = self.start.model(examples, colours.mean_image)
            state = jax.jit(self._new_state, donate_argnums=0)(model)
        self.state: TrainState = replicate(state, self.mesh)

    def finish(self) -> TrainResult:
        # Hosts that do not share --out would each resume from somewhere else.
        where = f"at batch {self.position.batch} of epoch {self.position.epoch}"
        require_same_on_every_host({"out": where})
        if self.position.history and not self.position.batch:
            self._publish()  # A crash may have fallen between the checkpoint and the outputs.
        self._save_or_stop()
        while self.position.epoch <= self.epochs:
            rates, size = self._learning_rates(), self._size()
            self._train_epoch(rates, size)
            self._close_epoch(rates, size)
            self._save_or_stop()
        return TrainResult(self._network(), self.position.history, self.folder)

    def _size(self) -> int:
        position = self.position
        return position.size or self.config.size_in(position.epoch, position.ends_on_largest)

    def _learning_rates(self) -> list[float]:
        """One for each batch of the current epoch."""
        steps, history = self.loader.batch_count(self.training), self.position.history
        if self.recipe == "paper":
            scales = [plateau_scale([row["top1_error"] for row in history])] * steps
        else:
            first, total = len(history) * steps, self.epochs * steps
            scales = [warm_cosine_scale(first + step, total) for step in range(steps)]
        return [self.learning_rate * scale for scale in scales]

    def _save_or_stop(self, is_due: bool = False) -> bool:
        """Answer a signal, or a checkpoint that is due, on any host. Says whether one was due."""
        number, save = largest_on_any_host(self.stop.number, is_due)
        if number or save:
            self._checkpoint()
        if number:
            epoch = min(self.position.epoch, self.epochs)
            message = f"Saved a checkpoint in epoch {epoch}; the same command resumes"
            raise TrainingInterrupted(message, number)
        return bool(save)

    def _train_epoch(self, rates: Sequence[float], size: int) -> None:
        config, epoch, start = self.config, self.position.epoch, self.position.batch
        augmentation = Augmentation(config.seed, epoch, self.components)
        key = np.random.SeedSequence([config.seed, epoch]).generate_state(2)
        title, count = f"epoch {epoch}/{self.epochs} at {size}", len(self.training)
        saved_at = time.monotonic()
        with (
            closing(self.loader.batches(size, augmentation, start, self.training)) as batches,
            progress_bar(title, count, done=start * self.batch_size) as advance,
        ):
            for number, batch in enumerate(batches, start):
                rate = np.float32(rates[number])
                inputs = shard_batch(batch, self.mesh), rate, key
                if not self.has_stepped:
                    compile_and_release(self.train_step, self.state, *inputs)
                self.state = self.train_step(self.state, *inputs)
                self.position = replace(self.position, batch=number + 1, size=size)
                if (number - start) % self.check_every == 0:
                    self._require_finite([self.state.totals.loss])
                    if not self.has_stepped:
                        log.info(FIRST_STEP_MESSAGE)
                        self.has_stepped = True
                    if self._save_or_stop(time.monotonic() - saved_at >= config.checkpoint_seconds):
                        saved_at = time.monotonic()
                advance(min(self.batch_size, count - number * self.batch_size))

    def _validate(self) -> list[int]:
        """Counts of images, top-1 errors and top-5 errors."""
        counts, total = np.zeros(3, np.int64), self.loader.batch_count(self.validation)
        with closing(self.loader.batches(self.cropping.side, among=self.validation)) as batches:
            for number, batch in enumerate(track(batches, "validating", total, "batches")):
                found = self.validation_step(self.state.network, shard_batch(batch, self.mesh))
                counts += np.asarray(found)
                if number % self.check_every == 0:
                    self._save_or_stop()
        return counts.tolist()

    def _close_epoch(self, rates: Sequence[float], size: int) -> None:
        epoch, totals = self.position.epoch, jax.device_get(self.state.totals)
        self._require_finite([totals.loss])
        images, top1_errors, top5_errors = self._validate()
        row = {
            "epoch": epoch,
            "size": size,
            "loss": float(totals.loss) / max(int(totals.images), 1),
            "top1_error": top1_errors / images,
            "top5_error": top5_errors / images,
            "learning_rate": float(f"{np.mean(rates):.6g}"),
            "validation_images": images,
            "skipped_images": int(totals.skipped),
        }
        history = (*self.position.history, row)
        self.position = replace(self.position, history=history, batch=0, size=None)
        self.state = self.state._replace(totals=replicate(zero_totals(), self.mesh))
        self._checkpoint()
        self._publish()
        skipped = f", {totals.skipped} unreadable images skipped" if totals.skipped else ""
        log.info(
            f"epoch {epoch}/{self.epochs} at {size}: loss {row['loss']:.3f}, "
            f"validation error {row['top1_error']:.1%} top-1, {row['top5_error']:.1%} top-5"
            + skipped
        )

    def _require_finite(self, arrays: Iterable[AnyArray]) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise DivergedError(
                f"the loss or the weights stopped being finite in epoch {self.position.epoch}. "
                f"The last good checkpoint, if any, is kept in {self.folder.checkpoints}. Train "
                f"into another --out with a --learning-rate below {self.learning_rate:g}"
            )

    def _checkpoint(self) -> None:
        if self.position == self.saved:
            return
        arrays = weights_of(self.state) | {"colour_components": self.components}
        self._require_finite(arrays.values())
        with failing_together():
            if self.is_writer:
                settings = self.settings_except(_FREE_SETTINGS)
                self.folder.save_checkpoint(self.position, settings, arrays)
        self.saved = self.position

    def _publish(self) -> None:
        with failing_together():
            if self.is_writer:
                self.folder.publish(self._network(), self.position, self.title)
