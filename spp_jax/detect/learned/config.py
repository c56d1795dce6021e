"""The settings of a detector that learns its own windows."""

from __future__ import annotations

import math
from dataclasses import InitVar, dataclass, replace

from spp_jax.detect.config import (
    DetectorConfig,
    FineTuneConfig,
    ProposalConfig,
    RegressionConfig,
    SvmConfig,
    WindowConfig,
    require_seed,
)
from spp_jax.errors import InputError, require_positive
from spp_jax.models.names import DINOV2_SMALL
from spp_jax.settings import added, to_json

LEAST_SIDE, GREATEST_SIDE = 64, 2048
_VISITS_OF_PIXELS, _MOST_PIXEL_SAMPLES = 2, 8


@dataclass(frozen=True)
class Framing:
    """How an image is shown to the network."""

    # A whole image is resized to the area of a square of this side, which is also a tile's.
    side: int = 448
    # If given, the image is resized by this factor and cut into tiles.
    tile_zoom: float | None = None
    # Pixels that neighbouring tiles share. An object up to this size is whole in one of them.
    tile_overlap: int = 96
    # Whether the whole image is shown. Beside tiles, it finds the objects that are too large.
    whole: bool = True

    def __post_init__(self) -> None:
        require_positive(tile_zoom=self.tile_zoom)
        if not LEAST_SIDE <= self.side <= GREATEST_SIDE:
            raise InputError(f"side must be from {LEAST_SIDE} to {GREATEST_SIDE}; got {self.side}")
        if self.tile_zoom and not 0 <= self.tile_overlap <= self.side // 2:
            raise InputError(f"tile_overlap must be at most half of side; got {self.tile_overlap}")
        if not (self.whole or self.tile_zoom):
            raise InputError("a framing needs the whole image, tiles, or both")

    def __str__(self) -> str:
        whole = f"resized to the area of {self.side}x{self.side}"
        if not self.tile_zoom:
            return whole
        tiles = f"in tiles of {self.side} at {self.tile_zoom:.0%} of their size"
        return f"{tiles} and also {whole}" if self.whole else tiles


@dataclass(frozen=True)
class Patches:
    """Tokens of a frozen DINOv2, which fitting joins to the backbone's maps."""

    # They are taken after each of these counts of blocks. With none, there is no DINOv2.
    blocks: tuple[int, ...] = ()
    # A patch stands for a cell of this stride. At 32, a pass costs under a quarter as much.
    stride: int = 16
    # Any name or path of a DINOv2.
    source: str = DINOV2_SMALL

    def __post_init__(self) -> None:
        require_positive(stride=self.stride)


@DetectorConfig.register
@dataclass(frozen=True)
class LearnedConfig:
    """The learned preset's settings.

    Each `InitVar` keeps its place in the released constructor, and is ignored.
    """

    # For when OpenCV's windows are asked for in place of the detector's own.
    proposals: ProposalConfig = ProposalConfig()
    windows: WindowConfig = WindowConfig()
    fine_tuning: InitVar[FineTuneConfig] = FineTuneConfig(steps=0)
    # Its two IoUs say which windows the SVMs learn from.
    svm: SvmConfig = SvmConfig()
    regression: InitVar[RegressionConfig] = RegressionConfig()
    nms_iou: float = 0.3
    # Times that each window's sides are moved.
    refinements: int = 0
    voting: InitVar[bool] = False
    seed: int = 0
    framing: Framing = Framing()
    epochs: int = 16
    # In an epoch. More than one if an image has more pixels than a mosaic.
    mosaics_per_image: float = 1.0
    # The sets of mosaics that earlier fitting has used, which a warm start does not draw again.
    turns_done: int = 0
    batch_size: int = 4
    learning_rate: float = 4e-3
    # Training images are enlarged or reduced by up to this factor.
    zoom_range: float = 1.5
    # The share of mosaics in which an object is pasted beside another.
    neighbours: float = 0.0
    # Show mirror images too. Wrong where handedness tells classes apart, as with letters.
    mirror: bool = True
    # Train the backbone's layers beyond stride 8 with the proposer.
    train_backbone: bool = False
    # The proposer's channels and residual layers at each level, from the finest.
    widths: tuple[int, ...] = (48, 80, 128)
    depths: tuple[int, ...] = (1, 2, 2)
    # Windows that reach the SVMs, from each image or tile.
    windows_kept: int = 100
    patches: Patches = added(Patches())
    # Times that the first stage sees each mosaic. Running Lite0 costs two such visits.
    visits: int = added(5)
    # Loose boxes that the refiner learns from, at each visit.
    edge_windows: int = added(16)
    # The refiner also sees so many pixels along each step of its grid.
    pixel_samples: int = added(0)
    # Detect in the mirror image too, if training shows them, and average. It takes twice as long.
    mirrored_pass: bool = added(False)
    # Average each box that NMS keeps with the windows that nearly coincide with it.
    fused_boxes: bool = added(False)
    # While fitting, multiply in bfloat16 on a CPU that does that faster.
    bfloat16: bool = added(False)
    # The share of the epochs, at the end, in which the backbone trains as with `train_backbone`.
    tuned_share: float = added(0.0)
    # A window's score takes account of the other windows.
    context: bool = added(False)

    def __post_init__(self, *_ignored: object) -> None:
        require_seed(self.seed)
        require_positive(
            epochs=self.epochs,
            mosaics_per_image=self.mosaics_per_image,
            batch_size=self.batch_size,
            zoom_range=self.zoom_range,
            learning_rate=self.learning_rate,
            windows_kept=self.windows_kept,
            visits=self.visits,
            edge_windows=self.edge_windows,
            widths=min(self.widths, default=1),
        )
        if not 0 <= self.pixel_samples <= _MOST_PIXEL_SAMPLES:
            raise InputError(
                f"pixel_samples must be from 0 to {_MOST_PIXEL_SAMPLES}; got {self.pixel_samples}"
            )
        if not 0 <= self.tuned_share < 1:
            raise InputError(f"tuned_share must be at least 0 and under 1; got {self.tuned_share}")
        if not self.widths or len(self.widths) != len(self.depths):
            raise InputError(
                f"widths and depths need an entry for each level; got {self.widths}, {self.depths}"
            )

    @property
    def phases(self) -> tuple[LearnedConfig, ...]:
        """Itself, or the settings of the frozen epochs and those of the tuned ones."""
        tuned = min(round(self.tuned_share * self.epochs), self.epochs - 1)
        if self.train_backbone or not tuned:
            return (self,)
        frozen = replace(self, epochs=self.epochs - tuned, tuned_share=0.0)
        turns_done = frozen.turns.stop
        return frozen, replace(frozen, epochs=tuned, train_backbone=True, turns_done=turns_done)

    @property
    def turns(self) -> range:
        """The sets of mosaics to train on. Each image is in each once."""
        if len(phases := self.phases) > 1:
            return range(self.turns_done, phases[-1].turns.stop)
        visits = _VISITS_OF_PIXELS if self.train_backbone else self.visits
        return range(self.turns_done, self.turns_done + math.ceil(self.epochs / visits))

    @property
    def shows_mirror(self) -> bool:
        """When detecting."""
        return self.mirrored_pass and self.mirror

    @property
    def key(self) -> object:
        """For checkpoints. It has the ignored arguments too, so that released ones are found."""
        ignored = ("fine_tuning", "regression", "voting")
        return to_json(self) | {name: getattr(self, name) for name in ignored}

    def for_detecting(self) -> LearnedConfig:
        """Without what only fitting reads, so that like detectors share their programs."""
        fitting = (
            "epochs",
            "mosaics_per_image",
            "turns_done",
            "batch_size",
            "learning_rate",
            "zoom_range",
            "neighbours",
            "mirror",
            "seed",
            "patches",
            "visits",
            "edge_windows",
            "bfloat16",
            "tuned_share",
        )
        usual = {name: getattr(LearnedConfig, name) for name in fitting}
        return replace(self, mirrored_pass=self.shows_mirror, **usual)
