"""The settings of a training run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from spp_jax.data.dataset import Dataset
from spp_jax.data.formats.demo import DEMO
from spp_jax.data.formats.imagenet import is_imagenet
from spp_jax.data.formats.names import Format
from spp_jax.errors import InputError, require_positive
from spp_jax.models.names import Architecture
from spp_jax.ops.bins import PAPER_LEVELS, as_grids
from spp_jax.precision import Precision

LARGE_DATASET = 100_000
LARGEST_SIZE = 2048


@dataclass(frozen=True)
class TrainConfig:
    """The same settings resume a run that was interrupted."""

    data: str
    """Class folders, ImageNet's folder, tfds:NAME, or demo."""
    out: Path
    """Folder for the model, metrics.jsonl, curves.png, TensorBoard events and checkpoints."""
    backbone: Architecture = "zf5"
    """A network of the paper's Table 1."""
    width: float | None = None
    """Multiplies the width of every layer. By default 1.0, or 0.167 for the demo."""
    sizes: tuple[int, ...] = (224, 180)
    """Input sizes. Crops are taken at the largest and resized to the others."""
    schedule: Literal["alternate", "random"] = "alternate"
    """Each epoch takes the next of the sizes, or any in their range. The last takes the largest."""
    levels: tuple[int, ...] = PAPER_LEVELS
    """The pyramid. The paper also tries 4 3 2 1."""
    no_spp: bool = False
    """Train the baseline: 6x6 pooling, at the largest size only."""
    recipe: Literal["paper", "small-data"] | None = None
    """By default the paper's for ImageNet or 100,000 images and more, else small-data."""
    epochs: int | None = None
    """By default 70 (ZF-5) or 90 in the paper's recipe, 20 in small-data, 6 for the demo."""
    batch_size: int | None = None
    """Over all devices. By default 128 in the paper's recipe and 16 in small-data."""
    learning_rate: float | None = None
    """By default 0.01 in the paper's recipe and 0.0015 in small-data."""
    seed: int = 0
    """Decides the initial weights, the order of images, augmentation and dropout."""
    mean: Literal["image", "constant"] = "image"
    """Subtract the mean image, warped to the input's size, or 128."""
    dtype: Literal["float32", "bfloat16"] = "float32"
    """The type to compute in. Weights stay in float32."""
    object_crops: bool = False
    """Pre-train on a detection dataset (section 4.5): crops of objects, at short side 400."""
    microbatch_size: int | None = None
    """Most images per device at a time; gradients add up. By default 8 on a CPU, else all."""
    workers: int = 0
    """Processes that decode images. With 0, threads do."""
    checkpoint_seconds: float = 600
    """Time between checkpoints within an epoch. Each epoch also ends with one."""
    overwrite: bool = False
    """Discard the run that is in --out and start again."""
    format: Format | None = None
    """The format of --data. By default, it is recognised."""
    images: Path | None = None
    """The folder of the images. By default, they are looked for beside their annotations."""
    precision: Precision | None = None
    """Of float32 products. By default JAX's setting. Unless it is highest, a GPU rounds to TF32
    and a TPU to bfloat16."""
    encoding: str | None = None
    """The code page of text files that are not Unicode, such as gbk. By default, it is
    recognised."""

    def __post_init__(self) -> None:
        names = ("width", "epochs", "batch_size", "learning_rate", "microbatch_size")
        require_positive(**{flag(name): getattr(self, name) for name in names})
        for name in ("seed", "workers", "checkpoint_seconds"):
            if not 0 <= getattr(self, name) < 2**32:
                raise InputError(f"{flag(name)} must be from 0 to 2**32; got {getattr(self, name)}")
        if not self.sizes or not 0 < min(self.sizes) <= max(self.sizes) <= LARGEST_SIZE:
            raise InputError(f"--sizes must be from 1 to {LARGEST_SIZE}; got {self.sizes}")
        as_grids(self.levels)

    def size_in(self, epoch: int, ends_on_largest: bool = True) -> int:
        """The input size of an epoch, counted from 1. The last is the one that tests use.

        >>> [TrainConfig("demo", Path("run"), epochs=4).size_in(epoch) for epoch in (1, 2, 3, 4)]
        [180, 224, 180, 224]
        """
        last = self.epochs if ends_on_largest else None
        if self.schedule == "alternate":
            turn = epoch - 1 if last is None else self.sizes.index(max(self.sizes)) + epoch - last
            return self.sizes[turn % len(self.sizes)]
        if epoch == last:
            return max(self.sizes)
        random = np.random.default_rng([self.seed, epoch])
        return int(random.integers(min(self.sizes), max(self.sizes) + 1))


def flag(field: str) -> str:
    return "--" + field.replace("_", "-")


def with_defaults(config: TrainConfig, dataset: Dataset) -> TrainConfig:
    """Fill in the settings that depend on the data."""
    from spp_jax.classify.training.recipes import RECIPES

    is_large = is_imagenet(dataset.classes) or len(dataset.examples) >= LARGE_DATASET
    recipe = config.recipe or ("paper" if is_large else "small-data")
    is_demo = config.data == DEMO
    paper_epochs = 70 if config.backbone == "zf5" else 90
    return replace(
        config,
        out=Path(config.out),
        recipe=recipe,
        width=config.width or (0.167 if is_demo else 1.0),
        sizes=(max(config.sizes),) if config.no_spp else tuple(config.sizes),
        epochs=config.epochs or (6 if is_demo else paper_epochs if recipe == "paper" else 20),
        batch_size=config.batch_size or RECIPES[recipe].batch_size,
        learning_rate=config.learning_rate or RECIPES[recipe].learning_rate,
    )
