"""Running an ONNX model on the CPU, with ONNX Runtime."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

import numpy as np

from spp_jax.errors import InputError, import_extra
from spp_jax.export.facts import INPUT
from spp_jax.parallel import core_count
from spp_jax.shapes import Float, Host, UInt8

_FATAL_ONLY = 4


def runtime() -> ModuleType:
    # Its releases report to Microsoft unless this is set before they start.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    return import_extra("onnxruntime", "onnx", "An .onnx file")


def as_input(pixels: UInt8[Host, "H W 3"]) -> Float[Host, "1 3 H W"]:
    planes = np.ascontiguousarray(pixels.transpose(2, 0, 1))
    return np.divide(planes, np.float32(255), dtype=np.float32)[None]


class Session:
    """Several threads may call it at once."""

    def __init__(self, model: Path | bytes, name: str) -> None:
        options = runtime().SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = core_count(), _FATAL_ONLY
        # A thread that spins between runs takes a core from decoding the next image.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        source = model if isinstance(model, bytes) else _path_or_content(model)
        try:
            self._session = runtime().InferenceSession(source, options, ["CPUExecutionProvider"])
        except Exception as error:  # Its errors share no class of their own.
            cause = str(error).rpartition(" : ")[2].rpartition("failed:")[2].strip()
            raise InputError(f"{name} is damaged, or is not an ONNX model: {cause}") from error
        self._outputs = [each.name for each in self._session.get_outputs()]

    @property
    def metadata(self) -> Mapping[str, str]:
        return dict(self._session.get_modelmeta().custom_metadata_map)

    @property
    def shapes(self) -> Mapping[str, tuple[int | str, ...]]:
        """Of each input and output."""
        ends = *self._session.get_inputs(), *self._session.get_outputs()
        return {each.name: tuple(each.shape) for each in ends}

    def __call__(self, pixels: UInt8[Host, "H W 3"]) -> dict[str, Float[Host, "..."]]:
        results = self._session.run(None, {INPUT: as_input(pixels)})
        return dict(zip(self._outputs, results, strict=True))


def _path_or_content(path: Path) -> str | bytes:
    """The runtime cannot open a name that is not Unicode, and is slower from memory."""
    return str(path) if str(path).isprintable() else path.read_bytes()
