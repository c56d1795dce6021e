"""Running an ONNX model on the CPU, with ONNX Runtime."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from spp_jax.errors import InputError, import_extra
from spp_jax.export.facts import INPUT
from spp_jax.parallel import core_count, heavy_job_count
from spp_jax.shapes import Float, Host, UInt8

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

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

    def __init__(self, content: bytes, name: str) -> None:
        self._content, self._name = content, name
        self._with_threads = cache(self._started)
        # As many images as are heavy jobs run side by side, each on its share of the cores.
        self._share = core_count() // heavy_job_count()
        session = self._with_threads(self._share)
        self.metadata: Mapping[str, str] = dict(session.get_modelmeta().custom_metadata_map)
        self._outputs = [each.name for each in session.get_outputs()]
        # Of each input and output.
        self.shapes: Mapping[str, tuple[int | str, ...]] = {
            each.name: tuple(each.shape) for each in (*session.get_inputs(), *session.get_outputs())
        }

    def _started(self, threads: int) -> InferenceSession:
        options = runtime().SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, _FATAL_ONLY
        # A thread that spins between runs takes a core from decoding the next image.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        try:
            return runtime().InferenceSession(self._content, options, ["CPUExecutionProvider"])
        except Exception as error:  # Its errors share no class of their own.
            cause = str(error).rpartition(" : ")[2].strip()
            raise InputError(
                f"{self._name} is damaged, or is not an ONNX model: {cause}"
            ) from error

    def __call__(
        self, pixels: UInt8[Host, "H W 3"], *, alone: bool = False
    ) -> dict[str, Float[Host, "..."]]:
        """An image that runs `alone` gets every core."""
        session = self._with_threads(core_count() if alone else self._share)
        return dict(zip(self._outputs, session.run(None, {INPUT: as_input(pixels)}), strict=True))
