"""EfficientNet-Lite0 and Lite2. Each batch norm is folded into its convolution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import jax
from flax import nnx

from spp_jax.models.backbones.base import STAGE_INPUT, MapSpec, StagedBackbone
from spp_jax.models.backbones.linear import POINTWISE, Convolution
from spp_jax.models.names import LITE0, LITE2
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import convolve_depthwise, expand_and_convolve, mask_padding
from spp_jax.shapes import Array, Float, Int

STEM_CHANNELS, TOP_CHANNELS = 32, 1280
STEM_WINDOW = SlidingWindow(3, 2, (0, 1))
# Each stage's kernel, stride and expansion.
_STAGES = ((3, 1, 1), (3, 2, 6), (5, 2, 6), (3, 2, 6), (5, 1, 6), (5, 2, 6), (3, 1, 6))
_FINEST_MAP = 8


@dataclass(frozen=True)
class Variant:
    input_size: int
    repeats: tuple[int, ...]
    channels: tuple[int, ...]


VARIANTS = {
    LITE0: Variant(224, (1, 2, 2, 3, 3, 4, 1), (16, 24, 40, 80, 112, 192, 320)),
    LITE2: Variant(260, (1, 3, 3, 4, 4, 5, 1), (16, 24, 48, 88, 120, 208, 352)),
}


def _as_trained(kernel: int, stride: int, size: int) -> SlidingWindow:
    """The "SAME" padding of the training size, kept at others so that the geometry never moves."""
    total = kernel - (size % stride or stride)
    return SlidingWindow(kernel, stride, (total // 2, total - total // 2))


@dataclass(frozen=True)
class BlockSpec:
    inputs: int
    hidden: int
    outputs: int
    window: SlidingWindow


def _block_specs(variant: Variant) -> list[BlockSpec]:
    specs, inputs, size = [], STEM_CHANNELS, STEM_WINDOW.output_size(variant.input_size)
    for (kernel, stride, expansion), repeats, outputs in zip(
        _STAGES, variant.repeats, variant.channels, strict=True
    ):
        for repeat in range(repeats):
            window = _as_trained(kernel, stride if repeat == 0 else 1, size)
            specs.append(BlockSpec(inputs, inputs * expansion, outputs, window))
            inputs, size = outputs, window.output_size(size)
    return specs


def _relu6(x: Array) -> Array:
    return jax.nn.relu6(x)


class InvertedBottleneck(nnx.Module):
    def __init__(self, spec: BlockSpec, rngs: nnx.Rngs) -> None:
        self.spec, size = spec, spec.window.kernel
        if spec.hidden != spec.inputs:
            self.expand = Convolution((1, 1, spec.inputs, spec.hidden), "he", rngs)
        self.depthwise = Convolution((size, size, spec.hidden), "he", rngs)
        self.project = Convolution((1, 1, spec.hidden, spec.outputs), "he", rngs)

    def __call__(
        self,
        x: Float[Array, "B H W I"],
        sizes: Int[Array, "B 2"] | None,
        is_large: bool,
        tune_all: bool,
    ) -> Float[Array, "B h w O"]:
        spec, taps = self.spec, self.depthwise.kernel[...].astype(x.dtype)
        taps = taps if tune_all else jax.lax.stop_gradient(taps)
        if is_large and spec.hidden != spec.inputs:
            expansion = self.expand.kernel[0, 0], self.expand.bias[...]
            mixed = expand_and_convolve(x, sizes, *expansion, taps, spec.window)
        else:
            expanded = _relu6(self.expand(x, POINTWISE)) if spec.hidden != spec.inputs else x
            mixed = convolve_depthwise(mask_padding(expanded, sizes), taps, spec.window)
        mixed += self.depthwise.bias[...].astype(x.dtype)[None, None, None]
        output = self.project(_relu6(mixed), POINTWISE)
        has_shortcut = spec.window.stride == 1 and spec.inputs == spec.outputs
        return output + x if has_shortcut else output


class EfficientNetLite(StagedBackbone):
    """Its maps are `stride8`, `stride16` and `stride32`: the last activation at each stride.

    Each is one pointwise layer away from a block's output that is four to six times as narrow.
    """

    def __init__(self, name: str = LITE0, *, rngs: nnx.Rngs) -> None:
        self.name, specs = name, _block_specs(VARIANTS[name])
        self.stem = Convolution((3, 3, 3, STEM_CHANNELS), "he", rngs)
        self.blocks = nnx.List([InvertedBottleneck(spec, rngs) for spec in specs])
        self.top = Convolution((1, 1, specs[-1].outputs, TOP_CHANNELS), "he", rngs)

    def description(self) -> dict[str, object]:
        return {"architecture": self.name}

    def _taps(self) -> dict[str, tuple[Geometry, Convolution]]:
        """Each map's geometry, and the layer that widens it."""
        taps, geometry = {}, Geometry((STEM_WINDOW,))
        for block in self.blocks:
            if block.spec.window.stride > 1 and geometry.stride >= _FINEST_MAP:
                taps[f"stride{geometry.stride}"] = geometry, block.expand
            geometry = Geometry((*geometry.layers, block.spec.window))
        return taps | {f"stride{geometry.stride}": (geometry, self.top)}

    def map_specs(self) -> dict[str, MapSpec]:
        return {name: MapSpec(at, by.kernel.shape[3]) for name, (at, by) in self._taps().items()}

    def narrow_specs(self) -> dict[str, MapSpec]:
        return {name: MapSpec(at, by.kernel.shape[2]) for name, (at, by) in self._taps().items()}

    def _outputs(self, images: Array, sizes: Array | None, tune_all: bool) -> dict[str, Array]:
        maps, window, stride = {}, STEM_WINDOW, STEM_WINDOW.stride
        x = _relu6(self.stem(mask_padding(images, sizes), window))
        for block in self.blocks:
            sizes, window = None if sizes is None else window.output_size(sizes), block.spec.window
            x = block(x, sizes, is_large=stride < _FINEST_MAP, tune_all=tune_all)
            stride *= window.stride
            if stride == _FINEST_MAP and not tune_all:
                x = jax.lax.stop_gradient(x)
            if stride >= _FINEST_MAP:
                maps[f"stride{stride}"] = x
        return maps

    def narrow_maps(self, images: Float[Array, "B H W 3"]) -> dict[str, Float[Array, "B h w C"]]:
        """No gradient reaches the early layers or the depthwise kernels: they cost the most."""
        return self._outputs(images, None, tune_all=False)

    def widened(
        self, narrow: Mapping[str, Float[Array, "B h w C"]]
    ) -> dict[str, Float[Array, "B h w D"]]:
        taps = self._taps()
        return {
            name: _relu6(taps[name][1](narrow[name], POINTWISE)) for name in taps if name in narrow
        }

    def stage_input(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> Float[Array, "B h w C"]:
        return self._outputs(images, sizes, tune_all=False)[STAGE_INPUT]

    def last_stage(self, cells: Float[Array, "B h w C"]) -> dict[str, Float[Array, "B _ _ _"]]:
        blocks, x = list(self.blocks), cells
        first = max(i for i, block in enumerate(blocks) if block.spec.window.stride > 1)
        for block in blocks[first:]:
            x = block(x, None, is_large=False, tune_all=False)
        return self.widened({STAGE_INPUT: cells, "stride32": x})

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        return self.widened(self._outputs(images, sizes, tune_all=True))
