"""Running an export beside its original, on the same inputs."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

import jax
import numpy as np

from spp_jax.data.images.decoding import ImageSource
from spp_jax.errors import InputError
from spp_jax.export.detector import from_columns
from spp_jax.export.facts import OUTPUT, Task
from spp_jax.export.programs import Program
from spp_jax.export.session import Session, as_input
from spp_jax.ops.boxes import box_iou
from spp_jax.ops.cpu.compiler import inference_jit
from spp_jax.shapes import Float, Host, UInt8

_BEST_BOXES, _SAME_BOX_IOU = 5, 0.5
# Far more than the order of float sums explains.
_MOST_TYPICAL_DIFFERENCE = 0.02
_LEAST_TIMED_RUNS = 5


@dataclass(frozen=True)
class Agreement:
    """The differences are of probabilities, or of features as shares of the greatest."""

    task: Task
    images: int
    typical_difference: float
    greatest_difference: float
    # For a detector, the median IoU of the original's best boxes with the export's.
    typical_iou: float | None
    # For one input, without decoding or resizing.
    seconds: float
    original_seconds: float

    def require_sound(self, is_rounded: bool) -> None:
        """In int8, only the accuracy on a dataset can say how much is too much."""
        if not np.isfinite(self.greatest_difference):
            raise InputError("the model or its export gives NaN, so nothing was written")
        if not is_rounded and self.typical_difference > _MOST_TYPICAL_DIFFERENCE:
            raise InputError(
                f"the export's outputs differ from the model's by {self.typical_difference:.2g}, "
                "so nothing was written. This is a fault in spp-jax; please report it"
            )


def sample_photographs() -> list[ImageSource]:
    from sklearn.datasets import load_sample_images

    return list(load_sample_images().images)


def _box_differences(
    original: Float[Host, "4+K N"], exported: Float[Host, "4+K N"]
) -> tuple[Float[Host, "M"], Float[Host, "M"]]:
    """For each of the original's best boxes: the change in its probability, and its IoU."""
    wanted, found = from_columns(original, 0)[:_BEST_BOXES], from_columns(exported, 0)
    if not len(found):
        return wanted.confidence, np.zeros(len(wanted))
    overlaps = box_iou(wanted.boxes, found.boxes) * (wanted.labels[:, None] == found.labels[None])
    best = overlaps.max(axis=1)
    chances = np.where(best > _SAME_BOX_IOU, found.confidence[overlaps.argmax(axis=1)], 0)
    return np.abs(wanted.confidence - chances), best


def _timed(
    run: Callable[[Host], Host], inputs: Sequence[UInt8[Host, "H W 3"]]
) -> tuple[list[Host], float]:
    """The output for each input, and the median time."""
    outputs, seconds = [], []
    for turn in range(max(len(inputs), _LEAST_TIMED_RUNS)):
        started = time.perf_counter()
        outputs.append(run(inputs[turn % len(inputs)])[0])
        seconds.append(time.perf_counter() - started)
    return outputs[: len(inputs)], median(seconds)


def compare(
    program: Program, session: Session, inputs: Sequence[UInt8[Host, "H W 3"]]
) -> Agreement:
    # As arguments, the weights are not compiled into the program.
    traced = jax.make_jaxpr(lambda images: program(images)[OUTPUT])(as_input(inputs[0]))
    run = inference_jit()(
        lambda weights, images: jax.core.eval_jaxpr(traced.jaxpr, weights, images)[0]
    )
    weights = jax.device_put(traced.consts)
    wanted, original_seconds = _timed(lambda x: np.asarray(run(weights, as_input(x))), inputs)
    found, seconds = _timed(lambda x: session(x, alone=True)[OUTPUT], inputs)
    task, pairs, iou = program.facts.task, list(zip(wanted, found, strict=True)), None
    if not np.isfinite(pairs).all():
        differences = np.array([np.nan])
    elif task == "detect":
        changes, overlaps = map(
            np.concatenate, zip(*(_box_differences(*each) for each in pairs), strict=True)
        )
        differences, iou = (
            (changes, float(np.median(overlaps))) if len(changes) else (np.zeros(1), None)
        )
    else:
        scale = max(np.abs(wanted).max(), 1e-30) if task == "features" else 1
        differences = np.abs(np.subtract(wanted, found)).max(axis=1) / scale
    typical, greatest = float(np.median(differences)), float(differences.max())
    return Agreement(task, len(inputs), typical, greatest, iou, seconds, original_seconds)
