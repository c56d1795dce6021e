"""What each kind of model's file computes: its forward pass, with YOLO's input and output."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.classify.transfer.classifier import Classifier
from spp_jax.classify.transfer.features import describe
from spp_jax.data.fitted import Seen
from spp_jax.data.images.decoding import ImageSource
from spp_jax.data.images.resizing import PAPER_SHORT_SIDE, Size, at_input_size
from spp_jax.detect.interface import BaseDetector
from spp_jax.detect.learned.config import GREATEST_SIDE, LEAST_SIDE
from spp_jax.detect.learned.detector import LearnedDetector
from spp_jax.errors import InputError
from spp_jax.export.facts import FAMILIARITY, OUTPUT, Detecting, Facts, Viewing
from spp_jax.export.sizing import PHOTOGRAPH_ASPECT, letterbox_size, typical_aspect
from spp_jax.models.network import Network
from spp_jax.shapes import Array, Float

Model: TypeAlias = Network | Classifier | BaseDetector
Outputs: TypeAlias = dict[str, Array]

# Clients take an output of six columns for one that lists finished boxes.
_FEWEST_COLUMNS = 8


@dataclass(frozen=True)
class Program:
    # From RGB pixels, `[1, H, W, 3]` and from 0 to 255.
    forward: Callable[[Array], Outputs]
    facts: Facts

    def __call__(self, images: Float[Array, "1 3 H W"]) -> Outputs:
        return self.forward(255 * images.transpose(0, 2, 3, 1))


def _detect(detector: LearnedDetector, pixels: Float[Array, "1 H W 3"]) -> Outputs:
    """A column for each pair of a box and a class: many clients read one class of a column."""
    found = jax.tree.map(lambda x: x[0], detector.detect_batch(pixels))
    count = len(detector.classes)
    low, high = found.boxes[:, :2], found.boxes[:, 2:]
    # Runtimes approximate the sigmoid, too roughly to rank the least likely boxes.
    odds = jnp.exp(-jnp.clip(found.scores + detector.calibration.cut, -80, 80))
    is_own = (found.labels[:, None] == np.arange(count)[None]) & found.valid[:, None]
    rows = jnp.concatenate([(low + high) / 2, high - low, is_own / (1 + odds[:, None])], axis=1)
    # Clients take the shorter axis for the one with the classes.
    missing = max(4 + count + 1, _FEWEST_COLUMNS) - len(rows)
    return {OUTPUT: jnp.pad(rows, ((0, max(missing, 0)), (0, 0))).T[None]}


def _classify(classifier: Classifier, pixels: Float[Array, "1 H W 3"]) -> Outputs:
    features = describe(classifier.network, [classifier.spec], pixels)[0].astype(jnp.float32)
    margins = features @ classifier.kernel + classifier.bias[None]
    activation = jax.nn.softmax if classifier.thresholds is None else jax.nn.sigmoid
    outputs = {OUTPUT: activation(classifier.sharpness * margins)}
    if likeness := classifier.likeness:
        outputs[FAMILIARITY] = (features @ likeness.centres.T - likeness.least[None]).max(axis=1)
    return outputs


def _require_sides(size: Size, least: int) -> None:
    if not least <= min(size) <= max(size) <= GREATEST_SIDE:
        raise InputError(
            f"--size must be from {least} to {GREATEST_SIDE} on each side for this model; "
            f"got {size[1]} {size[0]}"
        )


def _require_size(size: Size, own: int, reason: str) -> None:
    if size != (own, own):
        raise InputError(f"--size must be {own} {own}: {reason}; got {size[1]} {size[0]}")


def _of_detector(
    detector: LearnedDetector, size: Size | None, images: Sequence[ImageSource]
) -> Program:
    config, framing = detector.config, detector.config.framing
    if framing.tile_zoom:
        size = size or (framing.side, framing.side)
    size = size or letterbox_size(framing.side, typical_aspect(images) or PHOTOGRAPH_ASPECT)
    _require_sides(size, max(LEAST_SIDE, detector.network.map_spec().geometry.min_input_size))
    if framing.tile_zoom:
        side = min(size)
        framing = replace(framing, side=side, tile_overlap=min(framing.tile_overlap, side // 2))
    cut = float(detector.calibration.cut)
    detecting = Detecting(framing, config.nms_iou, cut, config.windows_kept)
    facts = Facts("detect", detector.classes, size, detecting, seen=detector.seen)
    return Program(partial(_detect, detector), facts)


def _of_classifier(classifier: Classifier, size: Size | None) -> Program:
    spec, network = classifier.spec, classifier.network
    size = size or (spec.scale, spec.scale)
    _require_sides(size, network.map_spec().geometry.min_input_size)
    has_fixed_fc = network.head_config.fixed_size and set(spec.layers) & set(network.fc_names)
    if has_fixed_fc or not spec.levels:
        _require_size(size, spec.scale, "this classifier's features depend on the size")
    viewing = Viewing(1.0 if spec.view == "crop" else None, network.preprocessing.resample)
    facts = Facts("classify", classifier.classes, size, viewing=viewing, seen=classifier.seen)
    if classifier.thresholds is not None:
        facts = replace(facts, thresholds=tuple(classifier.thresholds.tolist()))
    return Program(partial(_classify, classifier), facts)


def _of_network(network: Network, size: Size | None) -> Program:
    side = network.preprocessing.input_size
    size = size or (side, side)
    _require_sides(size, network.map_spec().geometry.min_input_size)
    if network.head_config.fixed_size:
        _require_size(size, side, "a network without SPP takes no other")
    crop = side / at_input_size(PAPER_SHORT_SIDE, side)
    facts = Facts(
        "classify" if network.classes else "features",
        network.classes,
        size,
        viewing=Viewing(crop, network.preprocessing.resample),
        seen=getattr(network, "seen", Seen()),
    )
    wanted = "probabilities" if network.classes else "pooled"
    return Program(lambda pixels: {OUTPUT: network(pixels)[wanted]}, facts)


def program_of(
    model: Model, size: Size | None = None, images: Sequence[ImageSource] = ()
) -> Program:
    """Without a `size`, a detector's input takes the shape of `images`, or that of photographs."""
    if isinstance(model, LearnedDetector):
        return _of_detector(model, size, images)
    if isinstance(model, Classifier):
        return _of_classifier(model, size)
    if isinstance(model, Network):
        return _of_network(model, size)
    if hasattr(model, "facts"):
        raise InputError("this model is an export already; export its original again")
    if isinstance(model, BaseDetector):
        raise InputError(
            "the paper's detector cannot be exported: its windows come from OpenCV's selective "
            "search or EdgeBoxes, which ONNX has no operators for. Fit one with --preset learned"
        )
    raise InputError(f"a network, a classifier or a detector is needed; got {type(model).__name__}")
