"""EfficientNet-Lite0 as a frozen backbone: each batch norm is folded into its convolution."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from flax import nnx

from spp_jax.models.backbone import Backbone, MapSpec
from spp_jax.models.paper_backbones import POINTWISE, Convolution
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import mask_padding
from spp_jax.shapes import Array, Float, Int

LITE0 = "efficientnet-lite0"
STEM_CHANNELS, TOP_CHANNELS = 32, 1280
# Repeats, kernel, stride, expansion, output channels.
_STAGES = (
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
    (4, 5, 2, 6, 192),
    (1, 3, 1, 6, 320),
)
# The last activation at each stride is the expansion in the block that then halves the map.
_TAPS = {5: "stride8", 11: "stride16"}


def _same_at_224(kernel: int, stride: int) -> SlidingWindow:
    """The "SAME" padding of an even size, kept at odd ones so that the geometry never moves."""
    total = kernel - stride
    return SlidingWindow(kernel, stride, (total // 2, total - total // 2))


STEM_WINDOW = _same_at_224(3, 2)


@dataclass(frozen=True)
class BlockSpec:
    inputs: int
    hidden: int
    outputs: int
    window: SlidingWindow


def _block_specs() -> list[BlockSpec]:
    specs, inputs = [], STEM_CHANNELS
    for repeats, kernel, stride, expansion, outputs in _STAGES:
        for repeat in range(repeats):
            window = _same_at_224(kernel, stride if repeat == 0 else 1)
            specs.append(BlockSpec(inputs, inputs * expansion, outputs, window))
            inputs = outputs
    return specs


def _relu6(x: Array) -> Array:
    return jnp.clip(x, 0, 6)


class InvertedBottleneck(nnx.Module):
    def __init__(self, spec: BlockSpec, rngs: nnx.Rngs) -> None:
        self.spec, size = spec, spec.window.kernel
        if spec.hidden != spec.inputs:
            self.expand = Convolution((1, 1, spec.inputs, spec.hidden), "he", rngs)
        self.depthwise = Convolution((size, size, spec.hidden), "he", rngs)
        self.project = Convolution((1, 1, spec.hidden, spec.outputs), "he", rngs)

    def __call__(self, x: Array, sizes: Array | None) -> tuple[Array, Array]:
        """The block's output and its expanded input."""
        spec = self.spec
        expanded = _relu6(self.expand(x, POINTWISE)) if spec.hidden != spec.inputs else x
        mixed = _relu6(self.depthwise(mask_padding(expanded, sizes), spec.window))
        output = self.project(mixed, POINTWISE)
        has_shortcut = spec.window.stride == 1 and spec.inputs == spec.outputs
        return (output + x if has_shortcut else output), expanded


class EfficientNetLite0(Backbone):
    """Its maps are `stride8` (240 channels), `stride16` (672) and `stride32` (1280)."""

    def __init__(self, *, rngs: nnx.Rngs) -> None:
        specs = _block_specs()
        self.stem = Convolution((3, 3, 3, STEM_CHANNELS), "he", rngs)
        self.blocks = nnx.List([InvertedBottleneck(spec, rngs) for spec in specs])
        self.top = Convolution((1, 1, specs[-1].outputs, TOP_CHANNELS), "he", rngs)

    def map_specs(self) -> dict[str, MapSpec]:
        specs, windows = {}, [STEM_WINDOW]
        for index, block in enumerate(self.blocks):
            if index in _TAPS:
                specs[_TAPS[index]] = MapSpec(Geometry(tuple(windows)), block.spec.hidden)
            windows.append(block.spec.window)
        return specs | {"stride32": MapSpec(Geometry(tuple(windows)), TOP_CHANNELS)}

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        maps, window = {}, STEM_WINDOW
        x = _relu6(self.stem(mask_padding(images, sizes), window))
        for index, block in enumerate(self.blocks):
            sizes = None if sizes is None else window.output_size(sizes)
            (x, expanded), window = block(x, sizes), block.spec.window
            if index in _TAPS:
                maps[_TAPS[index]] = expanded
        return maps | {"stride32": _relu6(self.top(x, POINTWISE))}
