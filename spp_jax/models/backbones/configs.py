"""The shapes of the pretrained families, as they are saved. Importing this loads no Flax."""

from __future__ import annotations

from dataclasses import dataclass

RESNET, DINOV2, ALEXNET, VGG16 = "resnet", "dinov2", "alexnet", "vgg16"
JOINED = "joined"
# A bottleneck block's inner layers are this many times as narrow as its output.
BOTTLENECK_RATIO = 4
# The convolutions before each of VGG-16's max-pools.
VGG16_DEPTHS = (2, 2, 3, 3, 3)


@dataclass(frozen=True)
class ResNetConfig:
    """Each stage's blocks and output channels. The default is ResNet-18."""

    depths: tuple[int, ...] = (2, 2, 2, 2)
    channels: tuple[int, ...] = (64, 128, 256, 512)
    stem_channels: int = 64
    bottleneck: bool = False

    def kernel_shapes(self, stage: int, block: int) -> list[tuple[int, int, int, int]]:
        """Those of a block's residual branch."""
        outputs = self.channels[stage]
        inputs = outputs if block else (self.stem_channels, *self.channels)[stage]
        if not self.bottleneck:
            return [(3, 3, inputs, outputs), (3, 3, outputs, outputs)]
        inner = outputs // BOTTLENECK_RATIO
        return [(1, 1, inputs, inner), (3, 3, inner, inner), (1, 1, inner, outputs)]

    def stride(self, stage: int, block: int) -> int:
        return 2 if stage and not block else 1

    def shortcut_shape(self, stage: int, block: int) -> tuple[int, int, int, int] | None:
        """None where the shortcut is the identity."""
        inputs, outputs = self.kernel_shapes(stage, block)[0][2], self.channels[stage]
        is_identity = inputs == outputs and self.stride(stage, block) == 1
        return None if is_identity else (1, 1, inputs, outputs)


@dataclass(frozen=True)
class DinoV2Config:
    """The default is DINOv2-small."""

    width: int = 384
    depth: int = 12
    heads: int = 6
    hidden: int = 1536
    swiglu: bool = False
    patch: int = 14
    # The side, in patches, of the learned position embeddings.
    grid: int = 37
    epsilon: float = 1e-6


@dataclass(frozen=True)
class JoinConfig:
    """How DINOv2 stands beside a convolutional backbone."""

    # The side, in pixels, of the square that becomes one patch.
    stride: int
    # The tokens are taken after each of these counts of blocks.
    blocks: tuple[int, ...]
    # For each colour, from the other backbone's normalised pixels to DINOv2's.
    gain: tuple[float, ...]
    shift: tuple[float, ...]
