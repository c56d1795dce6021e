"""What the rest of the library asks of a convolutional network."""

from __future__ import annotations

from dataclasses import dataclass

from flax import nnx

from spp_jax.ops.geometry import Geometry
from spp_jax.shapes import Array, Float, Int


@dataclass(frozen=True)
class MapSpec:
    geometry: Geometry
    channels: int


class Backbone(nnx.Module):
    """Turns normalised images into named feature maps. Subclass it to bring your own."""

    def map_specs(self) -> dict[str, MapSpec]:
        """Each named map, from the shallowest to the deepest."""
        raise NotImplementedError

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        """Every named map; `jit` drops the layers whose maps go unused.

        `sizes` holds each padded image's valid `(height, width)`. The valid cells of its maps
        must equal those of the image alone: see `mask_padding`.
        """
        raise NotImplementedError
