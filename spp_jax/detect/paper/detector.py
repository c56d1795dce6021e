"""The paper's detector, once trained."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias

import numpy as np

from spp_jax.data.detections import Detections
from spp_jax.data.fitted import Seen
from spp_jax.data.images.decoding import (
    Decoded,
    ImageSource,
    UnreadableImageError,
    attempt,
    decode_once,
)
from spp_jax.data.images.resizing import Size, size_of
from spp_jax.detect.config import DetectorConfig
from spp_jax.detect.interface import MOST_PER_CLASS, BaseDetector, Search
from spp_jax.detect.layers import Linear, as_arrays, from_arrays, side_by_side, through, truncated
from spp_jax.detect.paper.extractors import extractor_for
from spp_jax.detect.paper.proposer import Proposer
from spp_jax.detect.paper.shortlist import Shortlister, is_crowded
from spp_jax.detect.paper.windows import MapExtractor, WindowFeatures
from spp_jax.detect.suppression import suppress, voted
from spp_jax.detect.windows import checked_proposals
from spp_jax.errors import InputError
from spp_jax.models.storage.bundle import Bundle, saved_parts
from spp_jax.models.storage.saving import save_model
from spp_jax.models.weights import weights_of, with_weights
from spp_jax.ops.boxes import as_boxes, box_area, clip_boxes, decode_boxes, namespace
from spp_jax.parallel import require_unforked
from spp_jax.settings import from_json
from spp_jax.shapes import Float, Host

if TYPE_CHECKING:
    from spp_jax.models.network import Network

# Refinement takes this many of the best boxes, after dropping near copies.
_REFINED, _REFINED_IOU = 256, 0.6
# The pooled pyramids see a box's surroundings, which the last stage does not, so they keep a share
# of the score. A share of their deltas is added, since a ridge makes both regressors fall short.
_FIRST_SCORES, _FIRST_DELTAS = 0.25, 0.4
_SECOND, _TUNED = "second.", "tuned."
FeaturesOf: TypeAlias = Callable[[np.ndarray], WindowFeatures]


@dataclass(frozen=True, eq=False, repr=False)
class PaperDetector(BaseDetector):
    network: Network
    classes: tuple[str, ...]
    config: DetectorConfig
    # The fc layers under the SVMs, if there are any.
    hidden: tuple[Linear, ...]
    svms: Linear
    regressors: Linear
    seen: Seen = Seen()
    # With `config.last_stage`, this one makes a shortlist, which the second scores too.
    second: PaperDetector | None = None

    shares_windows: ClassVar[bool] = True

    @property
    def nms_iou(self) -> float:
        return self.config.nms_iou

    @cached_property
    def extractor(self) -> MapExtractor:
        return extractor_for(self.network, self.config.windows)

    @cached_property
    def proposer(self) -> Proposer:
        return Proposer(self.config.proposals)

    @cached_property
    def _shortlister(self) -> Shortlister:
        return Shortlister(self.extractor, [*self.hidden, self.svms, self.regressors], self.config)

    @cached_property
    def _heads(self) -> Callable[[Any], Any]:
        if not self.hidden:
            return side_by_side([self.svms, self.regressors]).__call__
        return lambda x: namespace(x).concatenate(
            [self.svms(through(self.hidden, x)), self.regressors(x)], axis=1
        )

    def score(self, features: WindowFeatures) -> tuple[Float[Host, "N K"], Float[Host, "N K 4"]]:
        """Each window's SVM scores and regression deltas."""
        outputs, count = features.map(self._heads), len(self.classes)
        return outputs[:, :count], outputs[:, count:].reshape(-1, count, 4)

    def detect(
        self,
        image: ImageSource,
        *,
        threshold: float = 0.0,
        proposals: Float[Host, "N 4"] | None = None,
        cache: bool = False,
    ) -> Detections:
        """Boxes that score above `threshold`, best first. A score is an SVM's margin.

        `cache` keeps the proposals and the feature maps on disk.
        """
        image = decode_once(image)
        boxes = self.proposer(image, cache=cache) if proposals is None else as_boxes(np, proposals)
        return detect_together([self], image, boxes, Search(threshold, cache=cache))

    def find(
        self, images: Sequence[Decoded], search: Search, partners: Sequence[Self] = ()
    ) -> list[Detections | UnreadableImageError]:
        def in_one(image: Decoded) -> Detections:
            boxes = (search.proposer or self.proposer)(image, cache=search.cache)
            return detect_together([self, *partners], image, boxes, search)

        return [attempt(in_one, image) for image in images]

    def reached_limit(self, found: Detections) -> str | None:
        windows = self.config.last_stage.windows
        if windows and is_crowded(found, windows):
            return f"only {windows} boxes reach the last stage; fit with more --last-stage-windows"
        is_full = np.bincount(found.labels, minlength=1).max() >= MOST_PER_CLASS
        return f"only the best {MOST_PER_CLASS} boxes of a class are reported" if is_full else None

    def _candidates(self, image: Decoded, boxes: Float[Host, "N 4"], cache: bool) -> Detections:
        """The boxes scored and regressed for each class, before NMS."""
        size = size_of(image.image)
        features_of = self.extractor.of(image, size, cache=cache)
        if not self.second:
            return self._first_look(features_of, boxes, size)
        boxes = self._shortlister(image, boxes, partial(self._first_look, features_of), cache)
        boxes = checked_proposals(boxes, size)
        scores, deltas = self.second.score(
            self.second.extractor.of(image, size, cache=cache)(boxes)
        )
        first_scores, first_deltas = self.score(features_of(boxes))
        scores = scores + _FIRST_SCORES * (first_scores - scores)
        return self._for_each_class(boxes, scores, deltas + _FIRST_DELTAS * first_deltas, size)

    def shortlist(
        self, image: Decoded, boxes: Float[Host, "N 4"], cache: bool = False
    ) -> Float[Host, "M 4"]:
        """The best regressed boxes, of any class, for the last stage."""
        features_of = self.extractor.of(image, size_of(image.image), cache=cache)
        return self._shortlister(image, boxes, partial(self._first_look, features_of), cache)

    def _first_look(
        self, features_of: FeaturesOf, boxes: Float[Host, "N 4"], size: Size
    ) -> Detections:
        boxes = checked_proposals(boxes, size)
        found = self._for_each_class(boxes, *self.score(features_of(boxes)), size)
        if self.config.refinements:
            found = suppress(found, _REFINED_IOU, _REFINED).take(slice(_REFINED))
        for _ in range(self.config.refinements):
            scores, deltas = self.score(features_of(found.boxes))
            own = np.arange(len(found)), found.labels
            found = self._moved(replace(found, scores=scores[own]), deltas[own], size)
        return found

    def _for_each_class(
        self,
        boxes: Float[Host, "N 4"],
        scores: Float[Host, "N K"],
        deltas: Float[Host, "N K 4"],
        size: Size,
    ) -> Detections:
        labels = np.tile(np.arange(len(self.classes)), len(boxes))
        found = Detections.of(boxes.repeat(len(self.classes), axis=0), scores.ravel(), labels)
        return self._moved(found, deltas.reshape(-1, 4), size)

    def _moved(self, found: Detections, deltas: np.ndarray, size: Size) -> Detections:
        if not self.config.regression.enabled:
            return found
        boxes = clip_boxes(decode_boxes(found.boxes, deltas), size)
        return replace(found, boxes=boxes).take(box_area(boxes) > 0)

    def compressed(self, ranks: Sequence[int] = (1024, 256)) -> Self:
        """With fc6 and fc7 replaced by truncated SVDs of these ranks: faster, and less exact."""
        if not self.hidden:
            return super().compressed(ranks)
        if len(ranks) < len(self.hidden) or min(ranks) < 1:
            raise InputError(f"ranks must be one positive number for each fc layer; got {ranks}")
        return replace(self, hidden=tuple(map(truncated, self.hidden, ranks)))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        description = {"classes": self.classes, "config": self.config, "seen": self.seen.as_json()}
        parts = as_arrays([*self.hidden, self.svms, self.regressors])
        if second := self.second:
            own, tuned = weights_of(self.network), weights_of(second.network)
            parts |= {_TUNED + k: v for k, v in tuned.items() if not np.array_equal(v, own[k])}
            layers = as_arrays([second.svms, second.regressors])
            parts |= {_SECOND + name: array for name, array in layers.items()}
        save_model(path, "detector", self.network, description, parts, overwrite=overwrite)


def restore_detector(bundle: Bundle, network: Network) -> PaperDetector:
    parts, second = saved_parts(bundle), None
    *hidden, svms, regressors = from_arrays({k: v for k, v in parts.items() if k[0].isdigit()})
    config = from_json(DetectorConfig, bundle.description["config"])
    classes = tuple(bundle.description["classes"])
    seen = Seen.from_json(bundle.description.get("seen"))
    if config.last_stage.windows:
        tuned = with_weights(network, weights_of(network) | saved_parts(bundle, _TUNED))
        its_svms, its_regressors = from_arrays(saved_parts(bundle, _SECOND))
        its_config = config.for_last_stage()
        second = PaperDetector(tuned, classes, its_config, (), its_svms, its_regressors)
    return PaperDetector(network, classes, config, tuple(hidden), svms, regressors, seen, second)


def detect_together(
    detectors: Sequence[PaperDetector], image: Decoded, boxes: Float[Host, "N 4"], search: Search
) -> Detections:
    """Section 4.4: every detector scores every box, and one NMS, the first's, takes the union."""
    require_unforked()
    found = Detections.join([each._candidates(image, boxes, search.cache) for each in detectors])
    config = detectors[0].config
    kept = suppress(search.kept(found), config.nms_iou, MOST_PER_CLASS)
    return (voted(kept, found) if config.voting else kept).named(detectors[0].classes)
