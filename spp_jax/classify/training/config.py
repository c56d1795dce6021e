"""The settings of a training run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeGuard, get_args

import numpy as np

from spp_jax.data.dataset import Dataset
from spp_jax.data.formats.demo import DEMO
from spp_jax.data.formats.imagenet import is_imagenet
from spp_jax.data.formats.names import Format
from spp_jax.errors import InputError, require_choice, require_positive
from spp_jax.models.names import Architecture
from spp_jax.ops.bins import PAPER_LEVELS, as_grids
from spp_jax.precision import Precision

LARGE_DATASET = 100_000
LARGEST_SIZE = 2048
# On the 7 cells of a stride-32 map, 3x3 bins are the windows that 6x6 are on the paper's 13.
PRETRAINED_LEVELS = (3, 2, 1)
Tuned = Literal["head", "late", "all"]


def is_from_scratch(backbone: str) -> TypeGuard[Architecture]:
    return backbone in get_args(Architecture)


@dataclass(frozen=True)
class TrainConfig:
    """The same settings resume a run that was interrupted."""

    data: str
    """Class folders, ImageNet's folder, tfds:NAME, or demo."""
    out: Path
    """Folder for the model, metrics.jsonl, curves.png, TensorBoard events and checkpoints."""
    backbone: str = "zf5"
    """zf5, convnet5, overfeat5 or overfeat7, from scratch. Or a pretrained network, which gets a
    new head: efficientnet-lite0, resnet18, resnet50, dinov2-small, hf:OWNER/NAME or a folder."""
    width: float | None = None
    """Multiplies the width of every new layer. By default 1.0, or 0.167 for the demo, or 0.125
    on a pretrained network, whose fc layers are then 512 wide."""
    sizes: tuple[int, ...] = (224, 180)
    """Input sizes. Crops are taken at the largest and resized to the others."""
    schedule: Literal["alternate", "random"] = "alternate"
    """Each epoch takes the next of the sizes, or any in their range. The last takes the largest."""
    levels: tuple[int, ...] | None = None
    """The pyramid. By default 6 3 2 1, or 3 2 1 on a pretrained network. The paper also tries
    4 3 2 1."""
    no_spp: bool = False
    """Train the baseline: one level, at the largest size only. It is 6x6, or on a pretrained
    network the finest of --levels."""
    recipe: Literal["paper", "small-data", "fine-tune"] | None = None
    """By default the paper's for ImageNet or 100,000 images and more, else small-data. A
    pretrained network takes fine-tune."""
    epochs: int | None = None
    """By default 70 (ZF-5) or 90 in the paper's recipe, 20 in small-data, 10 in fine-tune, and 6
    for the demo."""
    batch_size: int | None = None
    """Over all devices. By default 128 in the paper's recipe, 16 in small-data and 32 in
    fine-tune."""
    learning_rate: float | None = None
    """By default 0.01 in the paper's recipe, 0.0015 in small-data and 0.001 in fine-tune."""
    seed: int = 0
    """Decides the initial weights, the order of images, augmentation and dropout."""
    mean: Literal["image", "constant"] = "image"
    """Subtract the mean image, warped to the input's size, or 128. A pretrained network keeps its
    own mean."""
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
    tune: Tuned | None = None
    """What learns in a pretrained network: the new head alone, the backbone's late layers too (the
    default), or all of it."""
    layer: str | None = None
    """The map of a pretrained network to pool, such as stride16. By default its last."""
    per_class: int | None = None
    """Train on at most this many images of each class."""
    validation_per_class: int | None = None
    """Validate on at most this many images of each class."""

    def __post_init__(self) -> None:
        names: tuple[str, ...] = (
            "width",
            "epochs",
            "batch_size",
            "learning_rate",
            "microbatch_size",
        )
        names += ("per_class", "validation_per_class")
        require_positive(**{flag(name): getattr(self, name) for name in names})
        for name in ("seed", "workers", "checkpoint_seconds"):
            if not 0 <= getattr(self, name) < 2**32:
                raise InputError(f"{flag(name)} must be from 0 to 2**32; got {getattr(self, name)}")
        if not self.sizes or not 0 < min(self.sizes) <= max(self.sizes) <= LARGEST_SIZE:
            raise InputError(f"--sizes must be from 1 to {LARGEST_SIZE}; got {self.sizes}")
        if self.levels is not None:
            as_grids(self.levels)
        self._require_fit_for_backbone()

    def _require_fit_for_backbone(self) -> None:
        if self.tune is not None:
            require_choice("--tune", self.tune, get_args(Tuned))
        if is_from_scratch(self.backbone):
            kind = "is trained from scratch"
            unfit = {"tune": self.tune, "layer": self.layer, "recipe": self.recipe == "fine-tune"}
        else:
            kind = "is pretrained"
            unfit = {"mean": self.mean != "image", "recipe": self.recipe not in (None, "fine-tune")}
        for name in (name for name, is_given in unfit.items() if is_given):
            given = f"{flag(name)} {getattr(self, name)}"
            raise InputError(f"{given} does not apply to --backbone {self.backbone}, which {kind}")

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
    """Fill in the settings that depend on the data and the backbone."""
    from spp_jax.classify.training.recipes import RECIPES

    is_large = is_imagenet(dataset.classes) or len(dataset.examples) >= LARGE_DATASET
    recipe = config.recipe or ("paper" if is_large else "small-data")
    is_demo = config.data == DEMO
    if not is_from_scratch(config.backbone):
        recipe = "fine-tune"
        config = replace(
            config,
            width=config.width or 0.125,
            levels=config.levels or PRETRAINED_LEVELS,
            tune=config.tune or "late",
        )
    epochs = {"paper": 70 if config.backbone == "zf5" else 90, "small-data": 20, "fine-tune": 10}
    return replace(
        config,
        out=Path(config.out),
        recipe=recipe,
        width=config.width or (0.167 if is_demo else 1.0),
        sizes=(max(config.sizes),) if config.no_spp else tuple(config.sizes),
        epochs=config.epochs or (6 if is_demo else epochs[recipe]),
        levels=config.levels or PAPER_LEVELS,
        batch_size=config.batch_size or RECIPES[recipe].batch_size,
        learning_rate=config.learning_rate or RECIPES[recipe].learning_rate,
    )
