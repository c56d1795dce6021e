"""What every detector is. Importing this loads no JAX."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

from spp_jax.data.detections import Detections
from spp_jax.data.images.decoding import Decoded, ImageSource, UnreadableImageError
from spp_jax.errors import InputError

if TYPE_CHECKING:
    from spp_jax.detect.config import ProposalConfig
    from spp_jax.shapes import Float, Host

# What a class scores everywhere when it has nothing to learn from.
NEVER = -1e4
MOST_PER_CLASS = 100
# Of all of an image's tiles, or of several detectors, together.
MOST_DETECTIONS = 5000


class WindowSource(Protocol):
    """Gives an image's candidate windows, as a `Proposer` does."""

    config: ProposalConfig

    def __call__(self, source: ImageSource, *, cache: bool = False) -> Float[Host, "N 4"]: ...


@dataclass(frozen=True)
class Search:
    """What is asked of detectors that run over many images."""

    threshold: float = 0.0
    # Takes the place of a detector's own windows.
    proposer: WindowSource | None = None
    cache: bool = False
    # An image with nothing above the threshold gets its one best detection.
    or_closest: bool = False

    def kept(self, found: Detections) -> Detections:
        is_above = found.scores > self.threshold
        if self.or_closest and len(found) and not is_above.any():
            return found.take([int(found.scores.argmax())])
        return found.take(is_above)


class BaseDetector(ABC):
    """The paper's detector and the learned one are siblings under this."""

    classes: tuple[str, ...]
    # Whether several of this kind score the same windows, and so run as `partners` of the first.
    shares_windows: ClassVar[bool] = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}(classes={self.classes})"

    @abstractmethod
    def detect(
        self,
        image: ImageSource,
        *,
        threshold: float = 0.0,
        proposals: Float[Host, "N 4"] | None = None,
        cache: bool = False,
    ) -> Detections:
        """Boxes that score above `threshold`, best first."""

    @abstractmethod
    def find(
        self, images: Sequence[Decoded], search: Search, partners: Sequence[Self] = ()
    ) -> Sequence[Detections | UnreadableImageError]:
        """For each image, at least the detections that `search` keeps."""

    @property
    @abstractmethod
    def nms_iou(self) -> float: ...

    @abstractmethod
    def reached_limit(self, found: Detections) -> str | None:
        """Why an image may hold more objects than were found, if it may."""

    @abstractmethod
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None: ...

    @property
    def images_at_once(self) -> int:
        return 1

    def compressed(self, ranks: Sequence[int] = (1024, 256)) -> Self:
        raise InputError("this detector has no fc layers to compress")
