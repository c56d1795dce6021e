"""A pretrained backbone under a new pyramid head, in the form in which it is trained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import DTypeLike

from spp_jax.classify.training.config import Tuned
from spp_jax.data.dataset import Example
from spp_jax.data.images.augmentation import Cropping
from spp_jax.data.streaming.loader import Loader
from spp_jax.errors import InputError
from spp_jax.models.backbones.linear import centred
from spp_jax.models.compiled import compiled
from spp_jax.models.head import FullyConnected
from spp_jax.models.network import Network
from spp_jax.models.weights import weights_of, with_weights
from spp_jax.progress import track
from spp_jax.shapes import AnyArray, Array, Float, Host, Shaped

_BATCH = 8


class Statistics(NamedTuple):
    """Of the pooled features."""

    mean: Float[AnyArray, "D"]
    # One for all: a deviation for each would magnify those that the sample hardly stirs.
    deviation: Float[AnyArray, ""] | np.float32
    # With several sizes, the direction in which the mean moves from one to another.
    drift: Float[AnyArray, "D"] | None = None


class Statistic(nnx.Variable):
    """Measured once, and never trained."""


class Tuning(nnx.Module):
    """A network whose head takes its input centred and scaled.

    Pooled maxima are all positive and much alike, and their common mean slows new layers' descent.
    A smaller image has fewer cells in a bin and so lower maxima, which would undo the centring at
    every change of size. The head is therefore blind to that one direction.
    """

    def __init__(self, network: Network, tuned: Tuned, statistics: Statistics) -> None:
        mean, deviation, drift = statistics
        self.drift = None if drift is None else Statistic(jnp.asarray(drift))
        self.network, self.tuned = network, tuned
        self.mean, self.deviation = Statistic(jnp.asarray(mean)), Statistic(jnp.asarray(deviation))

    def __call__(
        self,
        images: Shaped[AnyArray, "B H W 3"],
        *,
        dropout_keys: Array | None = None,
        dtype: DTypeLike = jnp.float32,
    ) -> dict[str, Array]:
        network, pixels = self.network, self.network.normalised(images).astype(dtype)
        assert network.head is not None
        backbone = network.backbone.late_tuned if self.tuned == "late" else network.backbone
        maps = backbone(pixels)
        pooled = network.pool_last_map(
            jax.lax.stop_gradient(maps) if self.tuned == "head" else maps
        )
        standard = (pooled - self.mean[...][None]) / self.deviation[...]
        if self.drift is not None:
            standard -= (standard @ self.drift[...])[:, None] * self.drift[...][None]
        return network.head(standard.astype(dtype), dropout_keys)

    def folded(self) -> Network:
        """An ordinary network with the same outputs: fc6 takes over the centring and scaling."""
        weights = weights_of(self.network)
        kernel = weights["head.hidden.0.kernel"] / np.asarray(self.deviation[...])
        if self.drift is not None:
            drift = np.asarray(self.drift[...])
            kernel -= np.outer(drift, drift @ kernel)
        bias = weights["head.hidden.0.bias"] - np.asarray(self.mean[...]) @ kernel
        changed = {"head.hidden.0.kernel": kernel, "head.hidden.0.bias": bias}
        return with_weights(self.network, weights | changed)


def start_nearly_linear(head: FullyConnected) -> None:
    """Rescale a new head, so that at first it learns as quickly as a linear classifier.

    A short run never unlearns fc6's random weights, so they shrink, and a bias keeps its ReLUs on.
    fc7 passes its input through.
    """
    fc6, fc7 = head.hidden
    width, output = len(fc7.bias[...]), head.output.kernel[...]
    fc6.kernel[...] *= 0.1
    fc6.bias[...] += 1
    fc7.kernel[...] = jnp.eye(width)
    head.output.kernel[...] = centred(output) / (output.std() * width**0.5)


def _pooled(network: Network, images: Array) -> Float[Array, "B D"]:
    return network(images)["pooled"]


def pooled_statistics(
    network: Network, examples: Sequence[Example], cropping: Cropping, smallest: int, most: int
) -> Statistics:
    """Measured on at most `most` centre crops, at their own size and at the `smallest`."""
    sample = examples[:: -(-len(examples) // most)]
    loader, run = Loader(sample, cropping, _BATCH), compiled(_pooled, network)

    def features(size: int) -> Float[Host, "N D"]:
        count = loader.batch_count(range(len(sample)))
        batches = track(loader.batches(size), f"feature statistics at {size}", count, "batches")
        return np.concatenate([np.asarray(run(each.images))[each.labels >= 0] for each in batches])

    if not len(rows := features(cropping.side)):
        raise InputError("none of the training images can be read; spp inspect says why")
    # Images that are all alike differ by rounding alone.
    least = 1e-3 * np.abs(rows).mean() or 1
    mean, deviation = rows.mean(axis=0), np.float32(max(np.sqrt(rows.var(axis=0).mean()), least))
    if smallest == cropping.side:
        return Statistics(mean, deviation)
    drift = features(smallest).mean(axis=0) - mean
    return Statistics(mean, deviation, drift / max(np.linalg.norm(drift), least))
