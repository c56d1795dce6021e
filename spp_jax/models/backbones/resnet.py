"""ResNets (He et al., 2016), strided in the 3x3 layer as torchvision's are.

Each batch norm is folded into its convolution.
"""

from __future__ import annotations

import jax
from flax import nnx

from spp_jax.models.backbones.base import STAGE_INPUT, StagedBackbone
from spp_jax.models.backbones.configs import RESNET, ResNetConfig
from spp_jax.models.backbones.linear import POINTWISE, Convolution
from spp_jax.models.specs import MapSpec
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import SAME_3X3, convolve, convolve_3x3, mask_padding, max_pool
from spp_jax.settings import to_json
from spp_jax.shapes import Array, Float, Int

_STEM, _POOL = SlidingWindow(7, 2, (3, 3)), SlidingWindow(3, 2, (1, 1))
_FINEST_NARROW_MAP = 8


def _sizes_after(window: SlidingWindow, sizes: Array | None) -> Array | None:
    return None if sizes is None else window.output_size(sizes)


def _weights(layer: Convolution, x: Array) -> tuple[Array, Float[Array, "1 1 1 O"]]:
    return layer.kernel[...].astype(x.dtype), layer.bias[...].astype(x.dtype)[None, None, None]


def _apply(layer: Convolution, window: SlidingWindow, x: Array, sizes: Array | None) -> Array:
    if window != SAME_3X3:
        return layer(x if window == POINTWISE else mask_padding(x, sizes), window)
    kernel, bias = _weights(layer, x)
    return convolve_3x3(mask_padding(x, sizes), kernel) + bias


class ResidualBlock(nnx.Module):
    def __init__(self, config: ResNetConfig, stage: int, block: int, rngs: nnx.Rngs) -> None:
        shapes, shortcut = config.kernel_shapes(stage, block), config.shortcut_shape(stage, block)
        self.stride = config.stride(stage, block)
        spatial = SlidingWindow(3, self.stride, (1, 1))
        self.windows = (POINTWISE, spatial, POINTWISE) if config.bottleneck else (spatial, SAME_3X3)
        self.layers = nnx.List([Convolution(shape, "he", rngs) for shape in shapes])
        self.shortcut = None if shortcut is None else Convolution(shortcut, "he", rngs)

    def __call__(
        self, x: Float[Array, "B H W I"], sizes: Int[Array, "B 2"] | None
    ) -> tuple[Float[Array, "B h w O"], Int[Array, "B 2"] | None]:
        """The output, and its valid sizes."""
        branch = x
        for index, (layer, window) in enumerate(zip(self.layers, self.windows, strict=True)):
            branch = jax.nn.relu(branch) if index else branch
            branch = _apply(layer, window, branch, sizes)
            sizes = _sizes_after(window, sizes)
        if self.shortcut is not None:
            steps = 1, self.stride, self.stride, 1
            x = self.shortcut(jax.lax.slice(x, (0, 0, 0, 0), x.shape, steps), POINTWISE)
        return jax.nn.relu(branch + x), sizes


class ResNet(StagedBackbone):
    """Its maps are the stages' outputs: `stride4`, `stride8`, `stride16` and `stride32`."""

    def __init__(self, config: ResNetConfig = ResNetConfig(), *, rngs: nnx.Rngs) -> None:
        self.config = config
        self.stem = Convolution((7, 7, 3, config.stem_channels), "he", rngs)
        self.blocks = nnx.List(
            [
                ResidualBlock(config, stage, block, rngs)
                for stage, depth in enumerate(config.depths)
                for block in range(depth)
            ]
        )

    def description(self) -> dict[str, object]:
        return {"architecture": RESNET, "config": to_json(self.config)}

    def map_specs(self) -> dict[str, MapSpec]:
        specs, geometry = {}, Geometry((_STEM, _POOL))
        for block in self.blocks:
            geometry = Geometry((*geometry.layers, *block.windows))
            specs[f"stride{geometry.stride}"] = MapSpec(geometry, block.layers[-1].kernel.shape[3])
        return specs

    def _outputs(self, images: Array, sizes: Array | None, tune_all: bool) -> dict[str, Array]:
        kernel, bias = _weights(self.stem, images)
        x, sizes = convolve(mask_padding(images, sizes), kernel, _STEM), _sizes_after(_STEM, sizes)
        # The bias and the ReLU commute with the maximum, and have a quarter of the cells after it.
        x, sizes = jax.nn.relu(max_pool(x, sizes, _POOL) + bias), _sizes_after(_POOL, sizes)
        maps, stride = {}, _STEM.stride * _POOL.stride
        for block in self.blocks:
            x, sizes = block(x, sizes)
            stride *= block.stride
            if stride <= _FINEST_NARROW_MAP and not tune_all:
                x = jax.lax.stop_gradient(x)
            maps[f"stride{stride}"] = x
        return maps

    def narrow_maps(self, images: Float[Array, "B H W 3"]) -> dict[str, Float[Array, "B h w C"]]:
        """No gradient reaches the first two stages."""
        maps = self._outputs(images, None, tune_all=False)
        return {name: maps[name] for name in self.narrow_specs()}

    def stage_input(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> Float[Array, "B h w C"]:
        return self(images, sizes)[STAGE_INPUT]

    def last_stage(self, cells: Float[Array, "B h w C"]) -> dict[str, Float[Array, "B _ _ _"]]:
        x = cells
        for block in list(self.blocks)[-self.config.depths[-1] :]:
            x, _ = block(x, None)
        return {STAGE_INPUT: cells, "stride32": x}

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        return self._outputs(images, sizes, tune_all=True)
