"""DINOv2's vision transformer (Oquab et al., 2023), whose patch tokens are a feature map."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike

from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.configs import DINOV2, DinoV2Config
from spp_jax.models.backbones.linear import Convolution, Dense
from spp_jax.models.specs import MapSpec
from spp_jax.ops.bicubic import resize_bicubic
from spp_jax.ops.cpu.transformer import LayerWeights, Multiply
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import mask_padding
from spp_jax.ops.tokens import attend, biased_gelu, standardise, through_layers
from spp_jax.settings import to_json
from spp_jax.shapes import Array, Bool, Float, Int

CLASS_TOKEN = "class_token"
# The share of the blocks, from the last, that a detector's gradient reaches.
_TUNED_SHARE = 1 / 3


class LayerNorm(nnx.Module):
    def __init__(self, config: DinoV2Config) -> None:
        self.scale = nnx.Param(jnp.ones(config.width))
        self.bias = nnx.Param(jnp.zeros(config.width))


def _normalise(x: Array, scale: Array, bias: Array, epsilon: float) -> Array:
    return (standardise(x, epsilon) * scale[None] + bias[None]).astype(x.dtype)


def _narrower(held: DTypeLike, wanted: DTypeLike) -> DTypeLike:
    return held if held == jnp.bfloat16 else wanted


class TransformerBlock(nnx.Module):
    def __init__(self, config: DinoV2Config, rngs: nnx.Rngs) -> None:
        width, hidden = config.width, config.hidden
        self.attention_norm, self.mlp_norm = LayerNorm(config), LayerNorm(config)
        self.qkv = Dense(width, 3 * width, "gaussian", rngs)
        self.project = Dense(width, width, "gaussian", rngs)
        self.expand = Dense(width, 2 * hidden if config.swiglu else hidden, "gaussian", rngs)
        self.contract = Dense(hidden, width, "gaussian", rngs)
        # Folding these gains would save no time, and upset fine-tuning: some are tiny.
        self.attention_gain = nnx.Param(jnp.ones(width))
        self.mlp_gain = nnx.Param(jnp.ones(width))

    def weights(self, dtype: DTypeLike) -> LayerWeights:
        """By names such as `qkv.kernel`. Those that are held in bfloat16 stay so."""
        arrays = {
            ".".join(map(str, path)): each[...].astype(_narrower(each[...].dtype, dtype))
            for path, each in nnx.to_flat_state(nnx.state(self))
        }
        return LayerWeights(*({k: v for k, v in arrays.items() if v.ndim == n} for n in (1, 2)))


def _through_block(
    config: DinoV2Config,
    batch: int,
    factors: DTypeLike,
    x: Float[Array, "B*N D"],
    is_valid: Bool[Array, "B N"] | None,
    vectors: Mapping[str, Array],
    multiply: Multiply,
) -> Float[Array, "B*N D"]:
    def normalise(x: Array, name: str) -> Array:
        return _normalise(x, vectors[f"{name}.scale"], vectors[f"{name}.bias"], config.epsilon)

    def dense(x: Array, name: str) -> Array:
        return multiply(x, f"{name}.kernel") + vectors[f"{name}.bias"][None]

    def expand(x: Array) -> Array:
        if not config.swiglu:
            return biased_gelu(multiply(x, "expand.kernel"), vectors["expand.bias"])
        both = dense(x, "expand")
        return jax.nn.silu(both[:, : config.hidden]) * both[:, config.hidden :]

    qkv = dense(normalise(x, "attention_norm"), "qkv").reshape(batch, len(x) // batch, -1)
    mixed = attend(qkv.astype(factors), config.heads, is_valid).reshape(x.shape).astype(x.dtype)
    x += dense(mixed, "project") * vectors["attention_gain"][None]
    return x + dense(expand(normalise(x, "mlp_norm")), "contract") * vectors["mlp_gain"][None]


class DinoV2(Backbone):
    """Its map, `stride14`, and its vector, `class_token`, are the tokens after the last norm.

    The geometry places each cell on its patch, though attention lets it see the whole image.
    Pixels past the last whole patch are ignored.
    """

    def __init__(self, config: DinoV2Config = DinoV2Config(), *, rngs: nnx.Rngs) -> None:
        self.config, normal = config, nnx.initializers.normal(0.02)
        self.embed = Convolution((config.patch, config.patch, 3, config.width), "gaussian", rngs)
        self.positions = nnx.Param(normal(rngs.params(), (config.grid, config.grid, config.width)))
        # With its position embedding added.
        self.class_token = nnx.Param(normal(rngs.params(), (config.width,)))
        self.blocks = nnx.List([TransformerBlock(config, rngs) for _ in range(config.depth)])
        self.norm = LayerNorm(config)

    def description(self) -> dict[str, object]:
        return {"architecture": DINOV2, "config": to_json(self.config)}

    def map_specs(self) -> dict[str, MapSpec]:
        patch = self.config.patch
        geometry = Geometry((SlidingWindow(patch, patch),))
        return {f"stride{patch}": MapSpec(geometry, self.config.width)}

    def vector_widths(self) -> dict[str, int]:
        return {CLASS_TOKEN: self.config.width}

    def _patch_tokens(self, images: Array, cells: Array | None) -> Float[Array, "B h w D"]:
        batch, side = len(images), self.config.patch
        rows, cols = images.shape[1] // side, images.shape[2] // side
        patches = images[:, : rows * side, : cols * side].reshape(batch, rows, side, cols, side * 3)
        patches = patches.swapaxes(2, 3).reshape(batch, rows, cols, -1)
        kernel = self.embed.kernel[...].astype(images.dtype).reshape(-1, self.config.width)
        offsets = resize_bicubic(self.positions[...], (rows, cols), cells)
        offsets += self.embed.bias[...][None, None, None]
        return mask_padding(patches @ kernel + offsets.astype(images.dtype), cells)

    def after_blocks(
        self,
        images: Float[Array, "B H W 3"],
        sizes: Int[Array, "B 2"] | None,
        counts: Sequence[int],
        frozen: int = 0,
    ) -> list[tuple[Float[Array, "B h w D"], Float[Array, "B D"]]]:
        """The map and the class token after each count of blocks, both through the last norm.

        No gradient reaches the first `frozen` blocks.
        """
        cells = None if sizes is None else sizes // self.config.patch
        patches = self._patch_tokens(images, cells)
        batch, rows, cols, width = patches.shape
        first = jnp.broadcast_to(self.class_token[...].astype(patches.dtype), (batch, 1, width))
        x = jnp.concatenate([first, patches.reshape(batch, -1, width)], axis=1).reshape(-1, width)
        is_valid = None
        if cells is not None:
            is_patch = mask_padding(jnp.ones((batch, rows, cols, 1)), cells).reshape(batch, -1) > 0
            is_valid = jnp.concatenate([jnp.ones((batch, 1), bool), is_patch], axis=1)
        layers = [block.weights(x.dtype) for block in self.blocks]
        step = partial(_through_block, self.config, batch, layers[0].matrices["qkv.kernel"].dtype)
        norm, outputs = (self.norm.scale[...], self.norm.bias[...], self.config.epsilon), {}
        for start, stop in pairwise(sorted({0, frozen, *counts})):
            inputs = x, is_valid, layers[start:stop]
            x = through_layers(step, *(jax.lax.stop_gradient(inputs) if stop <= frozen else inputs))
            if stop in counts:
                tokens = _normalise(x, *norm).reshape(batch, -1, width)
                outputs[stop] = tokens[:, 1:].reshape(patches.shape), tokens[:, 0]
        return [outputs[count] for count in counts]

    def _outputs(self, images: Array, sizes: Array | None, frozen: int) -> dict[str, Array]:
        (last,) = self.after_blocks(images, sizes, [self.config.depth], frozen)
        return dict(zip([*self.map_specs(), CLASS_TOKEN], last, strict=True))

    def in_bfloat16(self) -> DinoV2:
        """A copy whose blocks multiply in bfloat16, and still sum and normalise in float32."""
        copy = nnx.clone(self)
        copy.blocks = jax.tree.map(
            lambda array: array.astype(jnp.bfloat16) if array.ndim == 2 else array, copy.blocks
        )
        return copy

    def late_tuned(self, images: Float[Array, "B H W 3"]) -> dict[str, Array]:
        """A gradient reaches only the last third of the blocks."""
        return self._outputs(images, None, int(self.config.depth * (1 - _TUNED_SHARE)))

    def narrow_maps(self, images: Float[Array, "B H W 3"]) -> dict[str, Float[Array, "B h w C"]]:
        outputs = self.late_tuned(images)
        return {name: outputs[name] for name in self.narrow_specs()}

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Array]:
        return self._outputs(images, sizes, frozen=0)
