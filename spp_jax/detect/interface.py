"""What every detector is. Importing this loads no JAX."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

from spp_jax.data.detections import Detections
from spp_jax.data.fitted import Seen
from spp_jax.data.image_lists import Images, for_one_or_each
from spp_jax.data.images.decoding import Decoded, ImageSource, UnreadableImageError, succeeded
from spp_jax.detect.selection import Selection
from spp_jax.errors import InputError
from spp_jax.lazy import from_above

if TYPE_CHECKING:
    from spp_jax.detect.config import ProposalConfig
    from spp_jax.shapes import Float, Host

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
    seen: Seen = Seen()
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

    def predict(
        self, images: Images, *, conf: float | None = None, all_labels: bool = False
    ) -> Detections | list[Detections]:
        """The objects in an image, or in each of a list, as `spp detect` reports them.

        Args:
          images: A path, a uint8 RGB array or a Pillow image, or a list of those.
          conf: The least probability. By default, the one that balances misses and false alarms.
          all_labels: Keep the second guesses at an object's class, as `detect` does.

        Example::

            for each in spp_jax.load("sppnet-voc").predict("photo.jpg"):
                print(each.class_name, each.confidence, each.xyxy)
        """
        if conf is not None and not 0 <= conf <= 1:
            raise InputError(f"conf is a probability, from 0 to 1; got {conf}")
        wanted = Selection(conf=conf, all_labels=all_labels)

        def in_each(sources: Sequence[ImageSource]) -> Iterator[Detections]:
            results = from_above("detect.running").detect_each([self], sources, wanted.least_score)
            for source, result in zip(sources, results, strict=True):
                (found,) = succeeded([result])
                yield wanted.reported(replace(found.named(self.classes), image=source))

        return for_one_or_each(in_each, images)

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
