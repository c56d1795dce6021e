"""AlexNet and VGG-16, as torchvision defines them: the kind of network that the paper used."""

from __future__ import annotations

from collections.abc import Sequence

from flax import nnx

from spp_jax.errors import require_choice
from spp_jax.models.backbones.configs import ALEXNET, VGG16, VGG16_DEPTHS
from spp_jax.models.backbones.paper import Chain, Stage
from spp_jax.ops.geometry import SlidingWindow

_OVERLAPPING_POOL, _HALVING_POOL = SlidingWindow(3, 2), SlidingWindow(2, 2)
ARCHITECTURES: dict[str, dict[str, Stage]] = {
    ALEXNET: {
        "1": Stage(64, SlidingWindow(11, 4, (2, 2)), (_OVERLAPPING_POOL,)),
        "2": Stage(192, SlidingWindow(5, 1, (2, 2)), (_OVERLAPPING_POOL,)),
        "3": Stage(384),
        "4": Stage(256),
        "5": Stage(256, then=(_OVERLAPPING_POOL,)),
    },
    VGG16: {
        f"{group}_{layer}": Stage(min(32 * 2**group, 512), then=(_HALVING_POOL,) * (layer == depth))
        for group, depth in enumerate(VGG16_DEPTHS, start=1)
        for layer in range(1, depth + 1)
    },
}


class ClassicBackbone(Chain):
    """Its maps are `conv1` to `conv5`, or `conv1_1` to `conv5_3`, and `pool1` to `pool5`."""

    def __init__(
        self, architecture: str, filters: Sequence[int] | None = None, *, rngs: nnx.Rngs
    ) -> None:
        """`filters` replaces each convolution's usual number."""
        require_choice("architecture", architecture, ARCHITECTURES)
        self.architecture = architecture
        super().__init__(filters or [stage.filters for stage in self.stages().values()], "he", rngs)

    def stages(self) -> dict[str, Stage]:
        return ARCHITECTURES[self.architecture]

    def description(self) -> dict[str, object]:
        filters = [layer.kernel.shape[3] for layer in self.convolutions]
        return {"architecture": self.architecture, "filters": filters}
