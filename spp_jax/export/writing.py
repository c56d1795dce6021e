"""From a model to a checked ONNX file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spp_jax.atomic import atomic_file
from spp_jax.data.dataset import Dataset
from spp_jax.data.fitted import content_keys
from spp_jax.data.image_lists import image_list
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, attempt, open_image
from spp_jax.data.images.resizing import Size
from spp_jax.errors import InputError, import_extra
from spp_jax.export.comparing import Agreement, compare, sample_photographs
from spp_jax.export.facts import INPUT, PRODUCER, Facts, is_ours
from spp_jax.export.framing import inputs_for
from spp_jax.export.opening import Exported, from_session
from spp_jax.export.programs import Model, Program, program_of
from spp_jax.export.session import Session, runtime
from spp_jax.progress import log, track
from spp_jax.shapes import Host, UInt8
from spp_jax.version import __version__

CALIBRATION_IMAGES, _FEW_FOR_CALIBRATION, _COMPARED_IMAGES = 64, 16, 6
# Protocol Buffers hold under 2 GiB.
_MOST_BYTES = 2**31 - 2**24


class Export(NamedTuple):
    """A file's content, which has been run beside its original."""

    content: bytes
    model: Exported
    agreement: Agreement

    def save(self, path: Path) -> None:
        require_destination(path)
        with atomic_file(path) as file:
            file.write(self.content)


def require_destination(path: Path) -> None:
    """Only an earlier export is replaced."""
    onnx = import_extra("onnx", "onnx", "Exporting")
    if path.suffix.lower() != ".onnx":
        raise InputError(f"--out must be an .onnx file; got {path}")
    folder = next(each for each in path.absolute().parents if each.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"--out {path}: {folder} is not a folder that can be written to")
    if not os.path.lexists(path):
        return
    from google.protobuf.message import DecodeError

    try:
        is_small = path.is_file() and path.stat().st_size < 2**31
        model = onnx.load_model_from_string(path.read_bytes() if is_small else b"")
    except DecodeError:
        model = onnx.ModelProto()
    if not is_ours(model.producer_name, {each.key: each.value for each in model.metadata_props}):
        raise InputError(f"{path} exists, and spp export did not write it; choose another name")


def training_images(dataset: Dataset, facts: Facts) -> list[ImageSource]:
    """Enough to calibrate on, and none that fitting held out to be scored."""
    examples, held_out = dataset.for_fitting(), facts.seen.held_out
    order = np.random.default_rng(0).permutation(len(examples))
    chosen = [examples[index] for index in order[: 8 * CALIBRATION_IMAGES].tolist()]
    keys = content_keys(chosen) if held_out else len(chosen) * [b""]
    return [each.image for each, key in zip(chosen, keys, strict=True) if key not in held_out]


def _inputs(images: Sequence[ImageSource], facts: Facts) -> Iterator[UInt8[Host, "H W 3"]]:
    """One from each readable image, in a random order that is always the same."""
    random = np.random.default_rng(0)
    for index in random.permutation(len(images)).tolist():
        image = attempt(open_image, images[index])
        if isinstance(image, UnreadableImageError):
            log.warning("%s; skipped", image)
        else:
            inputs = inputs_for(image, facts)
            yield inputs[random.integers(len(inputs))]


def _calibration_inputs(images: Sequence[ImageSource], facts: Facts) -> list[UInt8[Host, "H W 3"]]:
    inputs = list(islice(_inputs(images, facts), CALIBRATION_IMAGES))
    if not inputs:
        raise InputError("there is no readable image to calibrate int8 on")
    if len(inputs) < _FEW_FOR_CALIBRATION:
        log.warning("int8 is calibrated on only %d images, and may do worse on others", len(inputs))
    return inputs


def serialised(program: Program, calibration: Sequence[ImageSource] | None = None) -> bytes:
    """In int8 if there are `calibration` images."""
    import onnx

    from spp_jax.export.forms import FORMS
    from spp_jax.export.int8.quantising import quantise
    from spp_jax.export.lowering.blocking import block_channels
    from spp_jax.export.lowering.interpreter import lower
    from spp_jax.ops.dispatch import replacing

    with replacing(FORMS):
        graph = lower(program, INPUT, (1, 3, *program.facts.size))
    if (size := sum(each.nbytes for each in graph.constants.values())) > _MOST_BYTES:
        raise InputError(f"the model has {size / 1e9:.1f} GB of weights; one ONNX file holds 2.1")
    if calibration is None:
        block_channels(graph)
    else:
        inputs = _calibration_inputs(calibration, program.facts)
        quantise(graph, track(inputs, "calibrating", len(inputs)), len(inputs))
    model = graph.as_model()
    model.producer_name, model.producer_version = PRODUCER, __version__
    onnx.helper.set_model_props(model, program.facts.as_metadata())
    return bytes(model.SerializeToString())


def prepare(
    program: Program,
    calibration: Sequence[ImageSource] | None = None,
    compared: Sequence[ImageSource] = (),
) -> Export:
    """Nothing is written. Without images to be `compared` on, it takes two photographs."""
    runtime()  # Before any work, if it is missing.
    facts, content = program.facts, serialised(program, calibration)
    model = from_session(Session(content, "the export"), "the export")
    shown = list(islice(_inputs(compared, facts), _COMPARED_IMAGES))
    agreement = compare(program, model.session, shown or list(_inputs(sample_photographs(), facts)))
    agreement.require_sound(is_rounded=calibration is not None)
    return Export(content, model, agreement)


def export_onnx(
    model: Model,
    path: str | os.PathLike[str],
    *,
    size: Size | None = None,
    calibration: Iterable[ImageSource] | None = None,
) -> Agreement:
    """Write one ONNX file, after running it beside the model. Only an earlier export is replaced.

    Args:
      model: A network, a classifier or a learned detector.
      path: An `.onnx` file, which `spp_jax.load` opens without JAX.
      size: The input's `(height, width)`. By default, the area that the model works at; a
        detector's has the shape of the `calibration` images, or else that of photographs.
      calibration: Images like those that the model will meet. With them, the file is in int8.

    Returns:
      How far the file's outputs are from the model's, and how long each takes.

    Example::

        export_onnx(spp_jax.load("sppnet-voc"), "voc.onnx", size=(384, 512))
    """
    require_destination(path := Path(path).expanduser())
    images = None if calibration is None else image_list(calibration, "calibration")
    export = prepare(program_of(model, size, () if images is None else images), images)
    export.save(path)
    return export.agreement
