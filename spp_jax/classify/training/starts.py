"""What a run starts from: random weights, or a pretrained backbone under a new head."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

import jax
import numpy as np
from flax import nnx

from spp_jax.classify.training.config import TrainConfig, is_from_scratch
from spp_jax.classify.training.recipes import RECIPES
from spp_jax.classify.training.tuning import (
    Statistics,
    Tuning,
    pooled_statistics,
    start_nearly_linear,
)
from spp_jax.data.dataset import Example
from spp_jax.data.images.augmentation import Cropping
from spp_jax.data.images.resizing import PAPER_SHORT_SIDE, at_input_size
from spp_jax.errors import InputError, require_choice
from spp_jax.lazy import from_above
from spp_jax.models.backbones.paper import scale_width
from spp_jax.models.names import Architecture
from spp_jax.models.network import Network, paper_network
from spp_jax.models.specs import HeadConfig, Preprocessing
from spp_jax.models.storage.saving import network_digest
from spp_jax.ops.bins import as_grids, num_bins
from spp_jax.shapes import AnyArray, Float, Host

OBJECT_SHORT_SIDE = 400


def _cropping(config: TrainConfig, short_side: int, resample: str = "bilinear") -> Cropping:
    side = max(config.sizes)
    if config.object_crops:
        short_side = at_input_size(OBJECT_SHORT_SIDE, side)
    return Cropping(side, short_side, config.object_crops, resample)


class FromScratch:
    """A network of Table 1."""

    def __init__(self, config: TrainConfig, classes: Sequence[str]) -> None:
        self.config, self.classes, side = config, classes, max(config.sizes)
        self.title, self.identity = f"{config.backbone}, width {config.width:g}", config.backbone
        self.cropping = _cropping(config, at_input_size(PAPER_SHORT_SIDE, side))
        self.shapes = jax.eval_shape(self._network, np.zeros((side, side, 3), np.float32))
        self.least_size: int = self.shapes.map_spec().geometry.min_input_size

    def _network(self, mean_image: Float[AnyArray, "side side 3"]) -> Network:
        config = self.config
        assert config.recipe and config.width and is_from_scratch(config.backbone)
        recipe = RECIPES[config.recipe]
        deviation = (recipe.pixel_deviation,) * 3
        return paper_network(
            config.backbone,
            self.classes,
            width=config.width,
            levels=None if config.no_spp else config.levels,
            preprocessing=Preprocessing(deviation=deviation, input_size=self.cropping.side),
            mean_image=mean_image if config.mean == "image" else None,
            init=recipe.init,
            dropout=recipe.dropout,
            seed=config.seed,
        )

    def model(self, _: Sequence[Example], mean_image: Float[Host, "side side 3"]) -> Network:
        return jax.jit(self._network)(mean_image)


def open_backbone(name: str, layer: str | None = None) -> Network:
    """A pretrained network without its head, whose last map is `layer`."""
    try:
        source: Network = from_above("loading").load_network(name).without_head()
    except InputError as error:
        if Path(name).name != name or Path(name).exists():
            raise
        others = ", ".join(get_args(Architecture))
        raise InputError(f"{error}. From scratch, --backbone can be {others}") from error
    layer = layer or source.last_map
    require_choice("--layer", layer, source.backbone.map_specs())
    source.head_config = HeadConfig(layer=layer)
    return source


class FromPretrained:
    """Any network that `spp_jax.load` opens, with its own preprocessing and new fc layers."""

    def __init__(self, config: TrainConfig, classes: Sequence[str]) -> None:
        assert config.recipe and config.width and config.levels
        if config.out.resolve() / "model" in _model_folders(config.backbone):
            raise InputError(f"--out {config.out} would replace --backbone; choose another --out")
        self.config, self.classes, self.recipe = config, classes, RECIPES[config.recipe]
        self.source = source = open_backbone(config.backbone, config.layer)
        self.title = f"{config.backbone}, with a new head on {source.last_map}"
        # So a run resumes after the folder has moved, and not after its weights have changed.
        self.identity = f"the network with checksum {network_digest(source)[:8]}"
        self.least_size: int = source.map_spec().geometry.min_input_size
        own, side = source.preprocessing, max(config.sizes)
        self.cropping = _cropping(config, round(side / own.crop_fraction), own.resample)
        source.preprocessing = replace(own, input_size=side)
        levels = as_grids(config.levels)
        source.head_config = replace(
            source.head_config,
            levels=(max(levels, key=lambda grid: num_bins([grid])),) if config.no_spp else levels,
            hidden=2 * (scale_width(4096, config.width),),
            dropout=self.recipe.dropout,
            fixed_size=config.no_spp,
        )
        inputs = jax.eval_shape(self._with_head, source).head.hidden[0].kernel.shape[0]
        row = np.zeros(inputs, np.float32)
        statistics = Statistics(row, np.float32(1), row if min(config.sizes) < side else None)
        self.shapes = jax.eval_shape(self._tuning, source, statistics)

    def _with_head(self, source: Network) -> Network:
        return Network(
            source.backbone,
            self.classes,
            head=source.head_config,
            preprocessing=source.preprocessing,
            mean_image=None if source.mean_image is None else source.mean_image[...],
            init=self.recipe.init,
            rngs=nnx.Rngs(self.config.seed),
        )

    def _tuning(self, source: Network, statistics: Statistics) -> Tuning:
        assert self.config.tune
        network = self._with_head(source)
        assert network.head is not None
        start_nearly_linear(network.head)
        return Tuning(network, self.config.tune, statistics)

    def model(self, examples: Sequence[Example], _: Float[Host, "side side 3"]) -> Tuning:
        statistics = pooled_statistics(
            self.source, examples, self.cropping, min(self.config.sizes), self.recipe.samples
        )
        return jax.jit(self._tuning)(self.source, statistics)


def _model_folders(backbone: str) -> tuple[Path, Path]:
    path = Path(backbone).expanduser().resolve()
    return path, path / "model"


def start_of(config: TrainConfig, classes: Sequence[str]) -> FromScratch | FromPretrained:
    """`config` must have its defaults filled in."""
    start = FromScratch if is_from_scratch(config.backbone) else FromPretrained
    return start(config, classes)
