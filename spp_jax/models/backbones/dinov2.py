"""DINOv2's vision transformer (Oquab et al., 2023), whose patch tokens are a feature map."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from flax import nnx

from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.configs import DINOV2, DinoV2Config
from spp_jax.models.backbones.linear import Convolution, Dense
from spp_jax.models.specs import MapSpec
from spp_jax.ops.bicubic import resize_bicubic
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.ops.layers import mask_padding
from spp_jax.ops.tokens import attend, gelu, standardise
from spp_jax.settings import to_json
from spp_jax.shapes import Array, Bool, Float, Int

CLASS_TOKEN = "class_token"
# The share of the blocks, from the last, that a detector's gradient reaches.
_TUNED_SHARE = 1 / 3


class LayerNorm(nnx.Module):
    def __init__(self, config: DinoV2Config) -> None:
        self.epsilon = config.epsilon
        self.scale = nnx.Param(jnp.ones(config.width))
        self.bias = nnx.Param(jnp.zeros(config.width))

    def __call__(self, x: Float[Array, "T D"]) -> Float[Array, "T D"]:
        normal = standardise(x, self.epsilon)
        return (normal * self.scale[...][None] + self.bias[...][None]).astype(x.dtype)


class TransformerBlock(nnx.Module):
    def __init__(self, config: DinoV2Config, rngs: nnx.Rngs) -> None:
        self.config, width, hidden = config, config.width, config.hidden
        self.attention_norm, self.mlp_norm = LayerNorm(config), LayerNorm(config)
        self.qkv = Dense(width, 3 * width, "gaussian", rngs)
        self.project = Dense(width, width, "gaussian", rngs)
        self.expand = Dense(width, 2 * hidden if config.swiglu else hidden, "gaussian", rngs)
        self.contract = Dense(hidden, width, "gaussian", rngs)
        # Folding these gains would save no time, and upset fine-tuning: some are tiny.
        self.attention_gain = nnx.Param(jnp.ones(width))
        self.mlp_gain = nnx.Param(jnp.ones(width))

    def _activate(self, x: Array) -> Array:
        if not self.config.swiglu:
            return gelu(x)
        return jax.nn.silu(x[:, : self.config.hidden]) * x[:, self.config.hidden :]

    def __call__(
        self, x: Float[Array, "B*N D"], batch: int, is_valid: Bool[Array, "B N"] | None
    ) -> Float[Array, "B*N D"]:
        qkv = self.qkv(self.attention_norm(x)).reshape(batch, len(x) // batch, -1)
        mixed = attend(qkv, self.config.heads, is_valid).reshape(x.shape)
        x += self.project(mixed) * self.attention_gain[...].astype(x.dtype)[None]
        hidden = self._activate(self.expand(self.mlp_norm(x)))
        return x + self.contract(hidden) * self.mlp_gain[...].astype(x.dtype)[None]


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

    def _outputs(self, images: Array, sizes: Array | None, frozen: int) -> dict[str, Array]:
        cells = None if sizes is None else sizes // self.config.patch
        patches = self._patch_tokens(images, cells)
        batch, rows, cols, width = patches.shape
        first = jnp.broadcast_to(self.class_token[...].astype(patches.dtype), (batch, 1, width))
        x = jnp.concatenate([first, patches.reshape(batch, -1, width)], axis=1).reshape(-1, width)
        is_valid = None
        if cells is not None:
            is_patch = mask_padding(jnp.ones((batch, rows, cols, 1)), cells).reshape(batch, -1) > 0
            is_valid = jnp.concatenate([jnp.ones((batch, 1), bool), is_patch], axis=1)
        for index, block in enumerate(self.blocks):
            x = block(jax.lax.stop_gradient(x) if 0 < index == frozen else x, batch, is_valid)
        tokens, (name,) = self.norm(x).reshape(batch, -1, width), self.map_specs()
        return {name: tokens[:, 1:].reshape(patches.shape), CLASS_TOKEN: tokens[:, 0]}

    def narrow_maps(self, images: Float[Array, "B H W 3"]) -> dict[str, Float[Array, "B h w C"]]:
        """A gradient reaches only the last third of the blocks."""
        outputs = self._outputs(images, None, int(self.config.depth * (1 - _TUNED_SHARE)))
        return {name: outputs[name] for name in self.narrow_specs()}

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Array]:
        return self._outputs(images, sizes, frozen=0)
