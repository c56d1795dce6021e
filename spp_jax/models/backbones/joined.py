"""A convolutional backbone with a frozen DINOv2 beside it, whose patches lie on its cells."""

from __future__ import annotations

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.errors import InputError
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.configs import JOINED, JoinConfig
from spp_jax.models.backbones.dinov2 import DinoV2
from spp_jax.models.specs import MapSpec
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.settings import to_json
from spp_jax.shapes import Array, Float, Host, Int

PATCHES = "patches"
# Finer maps would take too much room in a detector's cache.
_FINEST_JOINED = 16


def _interpolation(places: Float[Host, "M"], count: int, reach: float = 1) -> Float[Host, "M N"]:
    """What a sample at each place takes from each of `count` cells. Edges are repeated."""
    distances = np.abs(np.clip(places, 0, count - 1)[:, None] - np.arange(count)[None])
    weights = np.maximum(1 - distances / reach, 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _cells_as_patches(
    images: Float[Array, "B H W 3"], stride: int, patch: int
) -> Float[Array, "B h w 3"]:
    """Each whole square of `stride` pixels is resized by itself, so no padding can leak in."""
    batch, rows, cols, step = len(images), *(n // stride for n in images.shape[1:3]), stride / patch
    weights = _interpolation((np.arange(patch) + 0.5) * step - 0.5, stride, max(step, 1))
    x = images[:, : rows * stride, : cols * stride].reshape(batch * rows, stride, -1)
    x = jnp.einsum("pi,nij->npj", weights, x).reshape(-1, stride * 3)
    x = x @ np.kron(weights.T, np.eye(3, dtype=np.float32))
    return x.reshape(batch, rows * patch, cols * patch, 3).astype(images.dtype)


def _on_cells(
    patches: Float[Array, "B h w D"], own: Geometry, other: Geometry, shape: tuple[int, ...]
) -> Float[Array, "B H W D"]:
    """At one stride, cell and patch are paired as they are: interpolating would only blur."""
    is_paired = own.stride == other.stride
    if is_paired and patches.shape[1:3] == shape:
        return patches

    def along(axis: int) -> Float[Host, "M N"]:
        cells = np.arange(shape[axis])
        centres = (other.offset + other.stride * cells - own.offset) / own.stride
        return _interpolation(cells if is_paired else centres, patches.shape[1 + axis])

    return jnp.einsum("xj,byjc->byxc", along(1), jnp.einsum("yi,bijc->byjc", along(0), patches))


def _takes_patches(spec: MapSpec, stride: int) -> bool:
    return _FINEST_JOINED <= spec.geometry.stride <= stride


def joined_specs(specs: Mapping[str, MapSpec], stride: int, channels: int) -> dict[str, MapSpec]:
    """Narrow maps, once patches of this stride and so many channels are joined to them."""
    return {
        name: MapSpec(spec.geometry, spec.channels + channels * _takes_patches(spec, stride))
        for name, spec in specs.items()
    }


class JoinedBackbone(Backbone):
    """It has the convolutional backbone's maps, and `patches`: the tokens after some blocks.

    A learned detector's proposer reads the patches as more channels of the narrow maps, from
    stride 16 to their own. A coarser level of the proposer reads the map below it anyway.
    """

    def __init__(self, convolutional: Backbone, transformer: DinoV2, config: JoinConfig) -> None:
        self.convolutional, self.transformer, self.config = convolutional, transformer, config
        depth, strides = transformer.config.depth, list(self._joined_strides().values())
        if not config.blocks or not all(1 <= block <= depth for block in config.blocks):
            raise InputError(f"blocks must be from 1 to DINOv2's {depth}; got {config.blocks}")
        if config.stride not in strides:
            raise InputError(
                f"DINOv2's patches need a map of stride {config.stride} to lie on, from "
                f"{_FINEST_JOINED} up, and this backbone has none"
            )

    def description(self) -> dict[str, object]:
        return {
            "architecture": JOINED,
            "config": to_json(self.config),
            "convolutional": self.convolutional.description(),
            "transformer": self.transformer.description(),
        }

    @property
    def _patch_spec(self) -> MapSpec:
        stride, width = self.config.stride, self.transformer.config.width
        return MapSpec(Geometry((SlidingWindow(stride, stride),)), len(self.config.blocks) * width)

    def _joined_strides(self) -> dict[str, int]:
        return {
            name: spec.geometry.stride
            for name, spec in self.convolutional.narrow_specs().items()
            if _takes_patches(spec, self.config.stride)
        }

    def map_specs(self) -> dict[str, MapSpec]:
        # First, so that what takes the deepest maps takes those that it would take without it.
        return {PATCHES: self._patch_spec} | self.convolutional.map_specs()

    def narrow_specs(self) -> dict[str, MapSpec]:
        specs = self.convolutional.narrow_specs()
        return joined_specs(specs, self.config.stride, self._patch_spec.channels)

    def _patches(self, images: Array, sizes: Array | None) -> Float[Array, "B h w D"]:
        config, patch = self.config, self.transformer.config.patch
        gain, shift = (jnp.array([[[each]]], images.dtype) for each in (config.gain, config.shift))
        shown = _cells_as_patches(images, config.stride, patch) * gain + shift
        sizes = None if sizes is None else sizes // config.stride * patch
        outputs = self.transformer.after_blocks(shown, sizes, config.blocks, max(config.blocks))
        return jax.lax.stop_gradient(jnp.concatenate([cells for cells, _ in outputs], axis=3))

    def narrow_maps(self, images: Float[Array, "B H W 3"]) -> dict[str, Float[Array, "B h w C"]]:
        maps, patches = self.convolutional.narrow_maps(images), self._patches(images, None)
        specs, own = self.convolutional.narrow_specs(), self._patch_spec.geometry
        for name in self._joined_strides():
            beside = _on_cells(patches, own, specs[name].geometry, maps[name].shape[1:3])
            maps[name] = jnp.concatenate([maps[name], beside], axis=3)
        return maps

    def widened(
        self, narrow: Mapping[str, Float[Array, "B h w C"]]
    ) -> dict[str, Float[Array, "B h w D"]]:
        specs, (*_, paired) = self.convolutional.narrow_specs(), self._joined_strides()
        own = {name: narrow[name][..., : spec.channels] for name, spec in specs.items()}
        patches = narrow[paired][..., specs[paired].channels :]
        return {PATCHES: patches} | self.convolutional.widened(own)

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        return {PATCHES: self._patches(images, sizes)} | self.convolutional(images, sizes)

    def in_bfloat16(self) -> JoinedBackbone:
        """A copy whose transformer multiplies in bfloat16."""
        return JoinedBackbone(self.convolutional, self.transformer.in_bfloat16(), self.config)
