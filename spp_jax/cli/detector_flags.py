"""The flags of `spp fit-detector` that only one kind of detector takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from spp_jax.detect.config import DetectorConfig, LastStageConfig, Method, Preset, SvmLayer
from spp_jax.errors import InputError, require_positive
from spp_jax.progress import log
from spp_jax.settings import changed

LEARNED_PRESETS = ("learned", "accurate")


@dataclass(frozen=True)
class LearnedFlags:
    """For the default preset, learned, and for accurate."""

    epochs: int | None = None
    """More take longer and are more accurate. By default 14, and more for few images."""
    start_from: str | None = None
    """A learned detector to go on from, with its backbone. Only the dataset's classes are kept."""
    train_backbone: bool = False
    """Train the backbone in every epoch, not just the last fifth. It is over twice as slow."""
    side: int | None = None
    """Resize whole images to this square's area. By default the boxes decide."""
    no_mirror: bool = False
    """Never train on mirror images, as with letters or left and right arrows."""
    minutes: float | None = None
    """For accurate: size the fit to this time on two cores, by estimate. By default 60."""
    transformer: str | None = None
    """For accurate: a DINOv2's folder or name. By default dinov2-small, from the hub."""
    set: tuple[str, ...] = ()
    """Change any settings, as in nms_iou=0.6 widths=64,96,128."""

    def check(self, backbone: str | None) -> None:
        require_positive(**{"--epochs": self.epochs, "--minutes": self.minutes})
        if self.start_from and (backbone or self.transformer):
            flag = "--backbone" if backbone else "--transformer"
            raise InputError(f"--start-from brings its own backbone; leave out {flag}")
        if self.epochs and self.minutes:
            raise InputError("--epochs and --minutes both say how long to train; give one")


@dataclass(frozen=True)
class PaperFlags:
    """For the paper's pipeline. Without --preset, any of these selects small-data."""

    scales: tuple[int, ...] | None = None
    """Short sides. The paper has five; the others choose them from the boxes."""
    proposals: Method | None = None
    """edge-boxes in small-data, and otherwise selective-search."""
    max_windows: int | None = None
    """From each method: 1000 in small-data, and otherwise 2000."""
    edge_model: Path | None = None
    """OpenCV's structured-edge model for EdgeBoxes. None is needed."""
    proposal_files: tuple[Path, ...] = ()
    """Train on the proposals in these .npz or R-CNN .mat files."""
    layer: SvmLayer | None = None
    """What the SVMs see: fc7 in the paper, and otherwise pool5."""
    fine_tune_steps: int | None = None
    """Batches of fine-tuning. Of fc layers, 0 in small-data and 300000 in the paper; of the last
    stage in paper-adapted, about one for each image, and at least 200."""
    no_regression: bool = False
    """Leave out box regression."""
    rcnn: bool = False
    """Train the slow R-CNN baseline, which runs the network on every window."""
    positives_from: str | None = None
    """Another split or dataset, whose boxes only add positives."""
    compress: tuple[int, ...] = ()
    """Ranks of truncated SVDs that replace fc6 and fc7, such as 1024 256."""
    last_stage_windows: int | None = None
    """For paper-adapted, which it selects: the best windows of an image, which the backbone's last
    stage scores again. By default 64 or more."""

    @property
    def _names_fc_layer(self) -> bool:
        return self.layer in ("fc6", "fc7")

    def _last_stage(self, base: LastStageConfig) -> LastStageConfig:
        windows = self.last_stage_windows
        has_other_layers = self.rcnn or self._names_fc_layer
        if windows and has_other_layers:
            raise InputError("--last-stage-windows cannot go with --rcnn, --layer fc6 or fc7")
        if has_other_layers or not (base.windows if windows is None else windows):
            return LastStageConfig()
        tuning = changed(base.fine_tuning, steps=self.fine_tune_steps)
        return changed(base, windows=windows, fine_tuning=tuning)

    def require_last_stage_for_steps(self, base: DetectorConfig) -> None:
        """In paper-adapted, new fc layers are trained only if --layer asks for them."""
        has_steps = self.fine_tune_steps and not self._names_fc_layer
        if has_steps and not self._last_stage(base.last_stage).windows:
            raise InputError(
                "--fine-tune-steps is for the last stage, which this backbone or these flags leave "
                "out. To train new fc layers instead, add --layer fc7"
            )

    def applied_to(self, base: DetectorConfig, seed: int) -> DetectorConfig:
        edges = str(self.edge_model.absolute()) if self.edge_model else None
        proposals = {"method": self.proposals, "max_windows": self.max_windows, "edge_model": edges}
        last_stage = self._last_stage(base.last_stage)
        fc_steps = None if last_stage.windows else self.fine_tune_steps
        config = replace(
            base,
            proposals=changed(base.proposals, **proposals),
            windows=changed(base.windows, scales=self.scales, warp=self.rcnn),
            fine_tuning=changed(base.fine_tuning, steps=fc_steps),
            svm=changed(base.svm, layer=self.layer or ("fc7" if fc_steps else None)),
            regression=changed(base.regression, enabled=not self.no_regression),
            # R-CNN would run the network again on each refined box.
            refinements=0 if self.rcnn or self.no_regression else base.refinements,
            seed=seed,
            last_stage=last_stage,
        )
        ranks = self.compress
        if ranks and (config.svm.layer == "pool5" or len(ranks) != 2 or min(ranks) < 1):
            instead = " with --fine-tune-steps, in place of the last stage" * bool(
                last_stage.windows
            )
            raise InputError(
                f"--compress takes two positive ranks, and needs --layer fc6 or fc7{instead}"
            )
        return config


def _given(flags: LearnedFlags | PaperFlags) -> list[str]:
    return [
        f"--{name.replace('_', '-')}"
        for name, value in vars(flags).items()
        if not (value is None or value is False or value == ())
    ]


def chosen_preset(preset: Preset | None, *flags: LearnedFlags | PaperFlags) -> Preset:
    learned, classic = map(_given, flags)
    is_paper = preset not in (None, *LEARNED_PRESETS)
    if learned and (classic or is_paper):
        other = f"--preset {preset}" if is_paper else classic[0]
        raise InputError(f"{learned[0]} is for --preset learned, and cannot go with {other}")
    if "--last-stage-windows" in classic:
        if preset not in (None, "paper-adapted"):
            raise InputError(
                f"--last-stage-windows is for --preset paper-adapted, and not {preset}"
            )
        return "paper-adapted"
    if classic and preset in LEARNED_PRESETS:
        raise InputError(
            f"{classic[0]} is for --preset small-data, paper or paper-adapted, and not for {preset}"
        )
    if classic and not preset:
        log.info("%s selects --preset small-data", classic[0])
    return preset or ("small-data" if classic else "learned")
