"""The four networks of the paper's Table 1."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
from flax import nnx

from spp_jax.errors import require_choice, require_positive
from spp_jax.models.backbones.base import Backbone, MapSpec
from spp_jax.models.backbones.linear import Convolution, Initialisation
from spp_jax.models.names import Architecture
from spp_jax.ops import layers
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.shapes import Array, Float, Int

LRN = "lrn"


@dataclass(frozen=True)
class Stage:
    """A convolution and its ReLU, then normalisation and max-pool windows in the order given."""

    filters: int
    window: SlidingWindow = SlidingWindow(3, 1, (1, 1))
    then: tuple[str | SlidingWindow, ...] = ()


_POOL = SlidingWindow(3, 2)
_POOL_ROUNDING_UP = SlidingWindow(3, 2, (0, 1))
_OVERFEAT_STEM = (
    Stage(96, SlidingWindow(7, 2), (SlidingWindow(3, 3), LRN)),
    Stage(256, SlidingWindow(5, 1, (2, 2)), (SlidingWindow(2, 2),)),
)

# The paper leaves the padding open. This gives Table 1's map sizes at 224, and the 10x10 of
# section 2.3 at 180; the appendix's floor(p/2) gives neither.
ARCHITECTURES: dict[str, tuple[Stage, ...]] = {
    "zf5": (
        Stage(96, SlidingWindow(7, 2, (1, 1)), (LRN, _POOL_ROUNDING_UP)),
        Stage(256, SlidingWindow(5, 2, (1, 1)), (LRN, _POOL_ROUNDING_UP)),
        Stage(384),
        Stage(384),
        Stage(256),
    ),
    "convnet5": (
        Stage(96, SlidingWindow(11, 4, (2, 2)), (LRN,)),
        Stage(256, SlidingWindow(5, 1, (2, 2)), (LRN, _POOL)),
        Stage(384, then=(_POOL,)),
        Stage(384),
        Stage(256),
    ),
    "overfeat5": _OVERFEAT_STEM + 3 * (Stage(512),),
    "overfeat7": _OVERFEAT_STEM + 5 * (Stage(512),),
}


def scale_width(count: int, width: float) -> int:
    return max(1, round(count * width))


class Chain(Backbone):
    """Stages that follow one another. Each ReLU's output is a map, and so is each max-pool's."""

    def __init__(self, filters: Sequence[int], init: Initialisation, rngs: nnx.Rngs) -> None:
        sides = [stage.window.kernel for stage in self.stages().values()]
        shapes = zip(sides, sides, [3, *filters[:-1]], filters, strict=True)
        self.convolutions = nnx.List([Convolution(shape, init, rngs) for shape in shapes])

    def stages(self) -> dict[str, Stage]:
        """By number: stage "3" gives `conv3` and `pool3`, and "3_2" `conv3_2` and `pool3`."""
        raise NotImplementedError

    def _layers(self) -> list[tuple[str, str, Stage, Convolution]]:
        return [
            (f"conv{number}", f"pool{number.partition('_')[0]}", stage, layer)
            for (number, stage), layer in zip(self.stages().items(), self.convolutions, strict=True)
        ]

    def map_specs(self) -> dict[str, MapSpec]:
        specs: dict[str, MapSpec] = {}
        windows: list[SlidingWindow] = []
        for name, pool_name, stage, layer in self._layers():
            channels = layer.kernel.shape[3]
            windows.append(stage.window)
            specs[name] = MapSpec(Geometry(tuple(windows)), channels)
            for step in stage.then:
                windows.append(step if isinstance(step, SlidingWindow) else layers.LRN_WINDOW)
                if step != LRN:
                    specs[pool_name] = MapSpec(Geometry(tuple(windows)), channels)
        return specs

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        x, maps = images, {}
        for name, pool_name, stage, layer in self._layers():
            x = maps[name] = jax.nn.relu(layer(layers.mask_padding(x, sizes), stage.window))
            sizes = None if sizes is None else stage.window.output_size(sizes)
            for step in stage.then:
                if isinstance(step, SlidingWindow):
                    x = maps[pool_name] = layers.max_pool(x, sizes, step)
                    sizes = None if sizes is None else step.output_size(sizes)
                else:
                    x = layers.local_response_norm(layers.mask_padding(x, sizes))
        return maps


class PaperBackbone(Chain):
    """Its maps are each ReLU's output, `conv1` onwards, and the max-pools', such as `pool1`."""

    def __init__(
        self,
        architecture: Architecture = "zf5",
        width: float = 1.0,
        *,
        init: Initialisation = "gaussian",
        rngs: nnx.Rngs,
    ) -> None:
        require_choice("architecture", architecture, ARCHITECTURES)
        require_positive(width=width)
        self.architecture, self.width = architecture, width
        filters = [scale_width(stage.filters, width) for stage in ARCHITECTURES[architecture]]
        super().__init__(filters, init, rngs)

    def stages(self) -> dict[str, Stage]:
        return {str(n): stage for n, stage in enumerate(ARCHITECTURES[self.architecture], start=1)}

    def description(self) -> dict[str, object]:
        return {"architecture": self.architecture, "width": self.width}
