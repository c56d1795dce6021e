"""A detector's settings, stage by stage. The defaults are the paper's or its authors'."""

from __future__ import annotations

from abc import ABCMeta
from dataclasses import dataclass, replace
from typing import Literal, get_args

from spp_jax.data.limits import MAX_WINDOWS
from spp_jax.errors import InputError, require_choice, require_positive
from spp_jax.ops.bins import PAPER_LEVELS, Level
from spp_jax.settings import added

Preset = Literal["learned", "accurate", "small-data", "paper", "paper-adapted"]
Method = Literal["selective-search", "edge-boxes", "both"]
SvmLayer = Literal["pool5", "fc6", "fc7"]

FIVE_SCALES = (480, 576, 688, 864, 1200)
SVM_LAYERS: tuple[SvmLayer, ...] = get_args(SvmLayer)


@dataclass(frozen=True)
class ProposalConfig:
    method: Method = "selective-search"
    # From each method.
    max_windows: int = 2000
    # A larger image is reduced until it has as many pixels as a square of this side.
    side: int = 450
    # OpenCV's structured-edge model for EdgeBoxes. Without one, colour gradients are the edges.
    edge_model: str | None = None
    # Windows of each `(width, height)`, in short sides, are also laid over the whole image.
    grid_shapes: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        require_choice("method", self.method, get_args(Method))
        require_positive(side=self.side)
        if not 0 < self.max_windows <= MAX_WINDOWS:
            raise InputError(f"max_windows must be from 1 to {MAX_WINDOWS}; got {self.max_windows}")


@dataclass(frozen=True)
class MapPooling:
    layer: str = "conv5"
    levels: tuple[Level, ...] = PAPER_LEVELS


@dataclass(frozen=True)
class WindowConfig:
    """How a box becomes a vector, which the paper calls pool5."""

    pooling: tuple[MapPooling, ...] = (MapPooling(),)
    # Short sides. A box takes the one at which its area is closest to `target_side` squared.
    scales: tuple[int, ...] = (688,)
    target_side: int = 224
    # Give each map's part of the vector unit length.
    normalise: bool = False
    # The R-CNN baseline: warp each box to `target_side` and run the network on it.
    warp: bool = False
    # If positive, sample each box on a grid of this side, and pool the last stage's maps of that.
    stage_grid: int = added(0)

    def __post_init__(self) -> None:
        if not self.scales or not 0 < min(self.scales) <= max(self.scales) <= 4096:
            raise InputError(f"scales must be from 1 to 4096; got {self.scales}")


@dataclass(frozen=True)
class FineTuneConfig:
    # The last sixth of them runs at a tenth of the rate. Zero skips the stage.
    steps: int = 300_000
    learning_rate: float = 1e-4
    batch_size: int = 128
    positive_fraction: float = 0.25
    positive_iou: float = 0.5
    least_negative_iou: float = 0.1
    # For a network with no fc layers of its own on these features.
    new_widths: tuple[int, ...] = (1024, 1024)
    new_learning_rate: float = 1e-2
    # Subtract the features' mean for them.
    new_centred: bool = True
    # Train on mirror images too, as the authors' release does. It doubles the cache, and harms
    # classes that have a handedness, such as digits.
    mirror: bool = False

    def __post_init__(self) -> None:
        if self.steps < 0:
            raise InputError(f"the fine-tuning steps cannot be negative; got {self.steps}")


@dataclass(frozen=True)
class SvmConfig:
    layer: SvmLayer = "fc7"
    c: float = 1e-3
    positive_weight: float = 2.0
    # Proposals that overlap an object this much are positives too. At 1, only the objects are.
    positive_iou: float = 1.0
    negative_iou: float = 0.3
    thinning_iou: float = 0.7
    # Subtract the features' mean before scaling them.
    centre: bool = False
    passes: int = 1
    negatives_per_image: int = 2000
    retrain_after: int = 2000
    # The most feature values that one class's SVM holds. Solving takes about 30 bytes for each.
    cache_values: int = 2**27
    # The most that all classes hold together, at 2 bytes each. A third of either is for positives.
    total_cache_values: int = 2**31
    # A negative that scores less leaves the cache.
    evict_below: float = added(-1.2)


@dataclass(frozen=True)
class RegressionConfig:
    enabled: bool = True
    ridge: float = 4000.0
    least_iou: float = 0.5
    # For each class. A random sample is taken if there are more.
    max_windows: int = 20_000
    # First fit one regressor for many classes. Each class's own then learns what that leaves.
    shared: bool = added(False)


@dataclass(frozen=True)
class LastStageConfig:
    """A second look at the best windows, with the backbone's last stage after the pooling."""

    # For each image. Zero skips the second look.
    windows: int = 0
    grid: int = 14
    # By Adam. The stage's rate is relative to the size of each unit's weights.
    fine_tuning: FineTuneConfig = FineTuneConfig(
        steps=0, learning_rate=2e-3, batch_size=64, new_learning_rate=1e-3, mirror=True
    )

    def __post_init__(self) -> None:
        require_positive(grid=self.grid)
        if not 0 <= self.windows <= MAX_WINDOWS:
            raise InputError(
                f"the last stage's windows must be from 0 to {MAX_WINDOWS}; got {self.windows}"
            )


def require_seed(seed: int) -> None:
    if seed < 0:
        raise InputError(f"the seed cannot be negative; got {seed}")


@dataclass(frozen=True)
class DetectorConfig(metaclass=ABCMeta):  # noqa: B024
    """The paper's pipeline. To `isinstance`, a `LearnedConfig` is one too."""

    proposals: ProposalConfig = ProposalConfig()
    windows: WindowConfig = WindowConfig()
    fine_tuning: FineTuneConfig = FineTuneConfig()
    svm: SvmConfig = SvmConfig()
    regression: RegressionConfig = RegressionConfig()
    nms_iou: float = 0.3
    # Times that the best regressed boxes are pooled, scored and regressed again.
    refinements: int = 0
    # Average each box that NMS keeps with the boxes that it overlaps by half.
    voting: bool = False
    seed: int = 0
    last_stage: LastStageConfig = added(LastStageConfig())

    def __post_init__(self) -> None:
        require_choice("layer", self.svm.layer, SVM_LAYERS)
        require_seed(self.seed)

    @property
    def mirrors(self) -> bool:
        """Whether fine-tuning will ask for the maps of mirror images."""
        return self.fine_tuning.mirror and self.fine_tuning.steps > 0 and self.svm.layer != "pool5"

    def for_last_stage(self) -> DetectorConfig:
        """The settings of the detector that takes the second look."""
        return replace(
            self,
            windows=replace(self.windows, stage_grid=self.last_stage.grid, warp=False),
            svm=replace(self.svm, layer="pool5"),
            refinements=0,
            last_stage=LastStageConfig(),
        )
