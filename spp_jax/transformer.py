"""Pyramid features as a scikit-learn transformer."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags

from spp_jax.classify.transfer.features import FeatureSpec, View, extract_features, feature_length
from spp_jax.data.image_lists import image_list
from spp_jax.data.images.decoding import ImageSource
from spp_jax.loading import load_network
from spp_jax.models.names import LITE0
from spp_jax.models.network import Network
from spp_jax.ops.bins import PAPER_LEVELS, Level, as_grids
from spp_jax.ops.pyramid import Reduction
from spp_jax.shapes import Float, Host, Int


class PyramidFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns paths, uint8 arrays or Pillow images, of any sizes, into rows of unit length.

    `backbone` is a network, or any name or path that `spp_jax.load` takes. The other arguments are
    those of `FeatureSpec`. With `cache`, the folds of a search share features.

    >>> images = [np.zeros((40, 60, 3), np.uint8), np.ones((50, 40, 3), np.uint8)]
    >>> PyramidFeatures(levels=(2, 1), view="warp", scale=32).fit_transform(images).shape
    (2, 6400)
    """

    def __init__(
        self,
        backbone: str | os.PathLike[str] | Network = LITE0,
        *,
        layers: Sequence[str] = (),
        levels: Sequence[Level] | Int[Host, "..."] = PAPER_LEVELS,
        reduction: Reduction = "max",
        view: View = "full",
        scale: int = 224,
        balance_levels: bool = False,
        cache: bool = True,
    ) -> None:
        self.backbone, self.layers, self.levels = backbone, layers, levels
        self.reduction, self.view, self.scale = reduction, view, scale
        self.balance_levels, self.cache = balance_levels, cache

    def fit(self, X: object = None, y: object = None) -> Self:
        """There is nothing to learn; this loads the network, and checks the arguments."""
        backbone = self.backbone
        network = backbone if isinstance(backbone, Network) else load_network(backbone)
        feature_length(network, self._spec())
        self.network_ = network
        return self

    def transform(self, X: Iterable[ImageSource]) -> Float[Host, "N D"]:
        """A row for each image of a list, or of a data frame's one column."""
        is_column = getattr(X, "shape", ())[1:] == (1,)
        images = image_list(np.asarray(X)[:, 0] if is_column else X, "X")
        return extract_features(self._network(), images, self._spec(), cache=self.cache)

    def _network(self) -> Network:
        return self.network_ if hasattr(self, "network_") else self.fit().network_

    def _spec(self) -> FeatureSpec:
        layers = [self.layers] if isinstance(self.layers, str) else self.layers
        levels = self.levels.tolist() if isinstance(self.levels, np.ndarray) else self.levels
        return FeatureSpec(
            tuple(map(str, layers)),
            () if levels in ((), []) else as_grids(levels),
            self.reduction,
            self.view,
            int(self.scale),
            bool(self.balance_levels),
        )

    @property
    def _n_features_out(self) -> int:
        """What scikit-learn's `get_feature_names_out` counts to."""
        return feature_length(self._network(), self._spec())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = tags.input_tags.two_d_array = False
        tags.input_tags.one_d_array = tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = []
        return tags
