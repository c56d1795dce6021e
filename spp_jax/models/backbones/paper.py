"""The four networks of the paper's Table 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from flax import nnx

from spp_jax.errors import require_choice, require_positive
from spp_jax.models.backbones.base import Backbone, MapSpec
from spp_jax.models.names import Architecture
from spp_jax.ops import layers
from spp_jax.ops.geometry import Geometry, SlidingWindow
from spp_jax.shapes import Array, Float, Int

Initialisation = Literal["gaussian", "he"]

LRN = "lrn"
POINTWISE = SlidingWindow(1)


def centred(kernel: Array) -> Array:
    """Weights that sum to zero for each unit, so that it ignores the mean of the ReLUs below."""
    is_fed_by_relus = kernel.ndim > 1 and kernel.shape[-2] > 3
    inputs = tuple(range(kernel.ndim - 1))
    return kernel - kernel.mean(inputs, keepdims=True) if is_fed_by_relus else kernel


INITIALISERS: dict[str, Callable[..., Array]] = {
    "gaussian": nnx.initializers.normal(0.01),
    "he": lambda *arguments: centred(nnx.initializers.he_normal()(*arguments)),
}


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


class Convolution(nnx.Module):
    def __init__(self, shape: tuple[int, ...], init: Initialisation, rngs: nnx.Rngs) -> None:
        self.kernel = nnx.Param(INITIALISERS[init](rngs.params(), shape, jnp.float32))
        self.bias = nnx.Param(jnp.zeros(shape[-1]))

    def __call__(
        self, maps: Float[Array, "B H W C"], window: SlidingWindow
    ) -> Float[Array, "B h w O"]:
        """Convolve in the dtype of `maps`; a kernel with no input axis is depthwise."""
        kernel, bias = self.kernel[...].astype(maps.dtype), self.bias[...].astype(maps.dtype)
        if kernel.ndim == 4 and window == POINTWISE:
            return maps @ kernel[0, 0] + bias[None, None, None]
        convolve = layers.convolve if kernel.ndim == 4 else layers.convolve_depthwise
        return convolve(maps, kernel, window) + bias[None, None, None]


class PaperBackbone(Backbone):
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
        channels, convolutions = 3, []
        for stage in ARCHITECTURES[architecture]:
            size, filters = stage.window.kernel, scale_width(stage.filters, width)
            convolutions.append(Convolution((size, size, channels, filters), init, rngs))
            channels = filters
        self.convolutions = nnx.List(convolutions)

    def description(self) -> dict[str, object]:
        return {"architecture": self.architecture, "width": self.width}

    def map_specs(self) -> dict[str, MapSpec]:
        specs: dict[str, MapSpec] = {}
        windows: list[SlidingWindow] = []
        for number, stage in enumerate(ARCHITECTURES[self.architecture], start=1):
            channels = scale_width(stage.filters, self.width)
            windows.append(stage.window)
            specs[f"conv{number}"] = MapSpec(Geometry(tuple(windows)), channels)
            for step in stage.then:
                windows.append(step if isinstance(step, SlidingWindow) else layers.LRN_WINDOW)
                if step != LRN:
                    specs[f"pool{number}"] = MapSpec(Geometry(tuple(windows)), channels)
        return specs

    def __call__(
        self, images: Float[Array, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> dict[str, Float[Array, "B h w C"]]:
        x, maps = images, {}
        for number, stage in enumerate(ARCHITECTURES[self.architecture], start=1):
            x = self.convolutions[number - 1](layers.mask_padding(x, sizes), stage.window)
            x = maps[f"conv{number}"] = jax.nn.relu(x)
            sizes = None if sizes is None else stage.window.output_size(sizes)
            for step in stage.then:
                if isinstance(step, SlidingWindow):
                    x = maps[f"pool{number}"] = layers.max_pool(x, sizes, step)
                    sizes = None if sizes is None else step.output_size(sizes)
                else:
                    x = layers.local_response_norm(layers.mask_padding(x, sizes))
        return maps
