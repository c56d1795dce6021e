"""A classifier or a network in an ONNX file. It imports no JAX."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from spp_jax.data.image_lists import Images, for_one_or_each
from spp_jax.data.images.decoding import ImageSource, UnreadableImageError, attempt, open_image
from spp_jax.data.predictions import Prediction
from spp_jax.errors import InputError
from spp_jax.export.facts import FAMILIARITY, OUTPUT, Facts
from spp_jax.export.framing import viewed
from spp_jax.export.session import Session
from spp_jax.parallel import heavy_job_count, parallel_map


class ExportedClassifier:
    """It sees each image once, at the size of its input."""

    def __init__(self, session: Session, facts: Facts) -> None:
        self.session, self.facts = session, facts
        self.classes, self.seen = facts.classes, facts.seen
        self.thresholds = np.array(facts.thresholds, np.float32) if facts.thresholds else None

    def __repr__(self) -> str:
        return f"ExportedClassifier(classes={self.classes})"

    def _prediction(self, source: ImageSource) -> Prediction:
        outputs = self.session(viewed(open_image(source), self.facts))
        is_unfamiliar = FAMILIARITY in outputs and outputs[FAMILIARITY].item() < 0
        return Prediction(outputs[OUTPUT][0], self.classes, is_unfamiliar, self.thresholds)

    def predictions(
        self, images: Sequence[ImageSource]
    ) -> Iterator[Prediction | UnreadableImageError]:
        if not self.classes:
            raise InputError("this file gives features and no classes; export a fitted classifier")
        return parallel_map(partial(attempt, self._prediction), images, heavy_job_count())

    def predict(self, images: Images) -> Prediction | list[Prediction]:
        """The class of a path, a uint8 RGB array or a Pillow image, or of each in a list.

        Example::

            print(spp_jax.load("pets.onnx").predict("photo.jpg").class_name)
        """
        return for_one_or_each(self.predictions, images)
