"""Pyramid features as a scikit-learn transformer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from spp_jax.classify.transfer.features import FeatureSpec, View, extract_features
from spp_jax.errors import InputError
from spp_jax.loading import load_network
from spp_jax.models.efficientnet import LITE0
from spp_jax.models.network import Network
from spp_jax.ops.bins import PAPER_LEVELS, Level, as_grids
from spp_jax.ops.pyramid import Reduction
from spp_jax.shapes import Float, Host


class PyramidFeatures(TransformerMixin, BaseEstimator):
    """Turns paths, uint8 arrays or Pillow images, of any sizes, into rows of unit length.

    The arguments are those of `FeatureSpec`. With `cache`, the folds of a search share features.

    >>> images = [np.zeros((40, 60, 3), np.uint8), np.ones((50, 40, 3), np.uint8)]
    >>> PyramidFeatures(levels=(2, 1), view="warp", scale=32).fit_transform(images).shape
    (2, 6400)
    """

    def __init__(
        self,
        backbone: str | os.PathLike[str] | Network = LITE0,
        *,
        layers: Sequence[str] = (),
        levels: Sequence[Level] = PAPER_LEVELS,
        reduction: Reduction = "max",
        view: View = "full",
        scale: int = 224,
        balance_levels: bool = False,
        cache: bool = True,
    ) -> None:
        self.backbone, self.layers, self.levels, self.reduction = (
            backbone,
            layers,
            levels,
            reduction,
        )
        self.view, self.scale, self.balance_levels, self.cache = view, scale, balance_levels, cache

    def fit(self, X: Any = None, y: Any = None) -> PyramidFeatures:
        """There is nothing to learn; this loads the network."""
        is_loaded = isinstance(self.backbone, Network)
        self.network_ = self.backbone if is_loaded else load_network(self.backbone)
        return self

    def transform(self, X: Any) -> Float[Host, "N D"]:
        if isinstance(X, str | os.PathLike):
            raise InputError(f"X must be a list of images or paths; got the one path {X}")
        network: Any = self.network_ if hasattr(self, "network_") else self.fit().network_
        spec = FeatureSpec(
            (self.layers,) if isinstance(self.layers, str) else tuple(self.layers),
            as_grids(self.levels) if self.levels != () else (),
            self.reduction,
            self.view,
            int(self.scale),
            self.balance_levels,
        )
        # A data frame, or an array of paths, may come as one column.
        is_column = getattr(X, "shape", ())[1:] == (1,)
        images = list(np.ravel(X) if is_column else X)
        return extract_features(network, images, spec, cache=self.cache)
