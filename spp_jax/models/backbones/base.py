"""What the rest of the library asks of a backbone."""

from __future__ import annotations

from collections.abc import Mapping

from flax import nnx

from spp_jax.models.specs import MapSpec
from spp_jax.shapes import Array, Float, Int

STAGE_INPUT = "stride16"


class Backbone(nnx.Module):
    """Turns normalised images into named feature maps. Subclass it to bring your own."""

    def map_specs(self) -> dict[str, MapSpec]:
        """Each named map, from the shallowest to the deepest."""
        raise NotImplementedError

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        """Every named map and vector; `jit` drops the layers whose outputs go unused.

        `sizes` holds each padded image's valid `(height, width)`. The valid cells of its maps
        must equal those of the image alone: see `mask_padding`.
        """
        raise NotImplementedError

    def vector_widths(self) -> dict[str, int]:
        """Each output that is one row for an image and no map, such as a class token."""
        return {}

    def description(self) -> dict[str, object]:
        """What rebuilds one of this package's backbones. It is never asked of your own."""
        raise NotImplementedError

    def narrow_specs(self) -> dict[str, MapSpec]:
        """What a learned detector reads and caches: the deepest map at each stride from 8."""
        specs = self.map_specs()
        deepest = {spec.geometry.stride: name for name, spec in specs.items()}
        names = [name for stride, name in deepest.items() if stride >= 8] or list(specs)[-1:]
        return {name: specs[name] for name in names}

    def narrow_maps(self, images: Float[Array, "B H W 3"]) -> dict[str, Float[Array, "B h w C"]]:
        """The maps of `narrow_specs`. A backbone may give smaller forms, which `widened` undoes."""
        maps = self(images)
        return {name: maps[name] for name in self.narrow_specs()}

    def widened(
        self, narrow: Mapping[str, Float[Array, "B h w C"]]
    ) -> dict[str, Float[Array, "B h w D"]]:
        return dict(narrow)

    def late_tuned(self, images: Float[Array, "B H W 3"]) -> dict[str, Array]:
        """Every output, with a gradient that reaches only as far as that of `narrow_maps`."""
        return self(images) | self.widened(self.narrow_maps(images))


class StagedBackbone(Backbone):
    """One whose layers beyond stride 16 can run on their own, on a window of that map."""

    def stage_input(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> Float[Array, "B h w C"]:
        """The map that `narrow_specs` calls `STAGE_INPUT`."""
        raise NotImplementedError

    def last_stage(self, cells: Float[Array, "B h w C"]) -> dict[str, Float[Array, "B _ _ _"]]:
        """The maps from `STAGE_INPUT` on, with the gradient of `narrow_maps`."""
        raise NotImplementedError
