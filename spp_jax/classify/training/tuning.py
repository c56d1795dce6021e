"""A pretrained backbone under a new pyramid head, in the form in which it is trained."""

from __future__ import annotations

from collections.abc import Sequence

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


class Statistic(nnx.Variable):
    """Measured once, and never trained."""


class Tuning(nnx.Module):
    """A network whose head takes its input centred and scaled.

    Pooled maxima are all positive and much alike, and their common mean slows new layers' descent.
    """

    def __init__(
        self,
        network: Network,
        tuned: Tuned,
        mean: Float[AnyArray, "D"],
        deviation: Float[AnyArray, ""],
    ) -> None:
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
        return network.head(standard.astype(dtype), dropout_keys)

    def folded(self) -> Network:
        """An ordinary network with the same outputs: fc6 takes over the centring and scaling."""
        weights = weights_of(self.network)
        kernel = weights["head.hidden.0.kernel"] / np.asarray(self.deviation[...])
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
    network: Network, examples: Sequence[Example], cropping: Cropping, most: int
) -> tuple[Float[Host, "D"], Float[Host, ""]]:
    """Each pooled feature's mean, and one deviation for all, on at most `most` centre crops.

    A deviation for each feature would magnify those that the sample hardly stirs.
    """
    sample = examples[:: -(-len(examples) // most)]
    loader, run = Loader(sample, cropping, _BATCH), compiled(_pooled, network)
    count = loader.batch_count(range(len(sample)))
    batches = track(loader.batches(cropping.side), "feature statistics", count, "batches")
    rows = np.concatenate([np.asarray(run(each.images))[each.labels >= 0] for each in batches])
    if not len(rows):
        raise InputError("none of the training images can be read; spp inspect says why")
    deviation = np.sqrt(rows.var(axis=0).mean())
    # Images that are all alike differ by rounding alone.
    least = 1e-3 * np.abs(rows).mean() or 1
    return rows.mean(axis=0), np.asarray(max(deviation, least), np.float32)
