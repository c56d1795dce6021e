"""A network run by OpenVINO, in bfloat16 where the processor has it, to afford R-CNN on a CPU.

It serves for accuracy only, and for R-CNN's square crops. Times are taken in JAX.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from queue import SimpleQueue

import jax
import numpy as np
from jax.experimental.buffer_callback import Buffer, buffer_callback

from spp_jax.errors import InputError
from spp_jax.models import Network
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.specs import MapSpec
from spp_jax.parallel import heavy_job_count
from spp_jax.shapes import Array, Float, Int


def _runner(backbone: Backbone, layers: Sequence[str], side: int) -> Callable[..., None]:
    os.environ.setdefault("CI", "true")  # Otherwise it reports that it was imported.
    try:
        import openvino
    except ImportError as error:
        raise InputError("--openvino needs OpenVINO: pip install openvino onnx") from error
    from spp_jax.export.forms import FORMS
    from spp_jax.export.lowering.interpreter import lower
    from spp_jax.ops.dispatch import replacing

    def forward(images: Array) -> dict[str, Array]:
        return {name: x for name, x in backbone(images).items() if name in layers}

    with replacing(FORMS):
        graph = lower(forward, "images", (1, side, side, 3))
    core = openvino.Core()
    model = core.read_model(graph.as_model().SerializeToString())
    program = core.compile_model(model, "CPU", {"PERFORMANCE_HINT": "THROUGHPUT"})
    idle: SimpleQueue[openvino.InferRequest] = SimpleQueue()
    for _ in range(heavy_job_count()):
        idle.put(program.create_infer_request())

    def run(_: object, maps: Mapping[str, Buffer], images: Buffer) -> None:
        request = idle.get()
        try:
            for index, image in enumerate(np.asarray(images)):
                outputs = request.infer(image[None], share_outputs=True)
                for name, buffer in maps.items():
                    np.asarray(buffer)[index] = outputs[name][0]
        finally:
            idle.put(request)

    return run


class _InOpenVino(Backbone):
    def __init__(self, original: Backbone, layers: Sequence[str], side: int) -> None:
        self.original, self.layers = original, tuple(layers)
        self.run = _runner(original, layers, side)

    def map_specs(self) -> dict[str, MapSpec]:
        return {k: spec for k, spec in self.original.map_specs().items() if k in self.layers}

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        shapes = jax.eval_shape(self.original, images)
        # `pure_callback` copies on the threads that it blocks, and hangs when there are few.
        return buffer_callback(self.run, {name: shapes[name] for name in self.layers})(images)


def in_openvino(network: Network, layers: Sequence[str], side: int) -> Network:
    """With only these maps, of images of this side."""
    backbone = _InOpenVino(network.backbone, layers, side)
    return Network(backbone, preprocessing=network.preprocessing)
