"""Fixed-length features of whole images, from any layer (section 3.2)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spp_jax.cache.arrays import ArrayCache, require_room
from spp_jax.classify.transfer.choices import View
from spp_jax.data.image_lists import image_list
from spp_jax.data.images.decoding import (
    ImageSource,
    UnreadableImageError,
    attempt,
    image_digest,
    image_name,
    open_image,
    succeeded,
)
from spp_jax.data.images.resizing import Size, at_short_side, centre_crop, require_resizable, resize
from spp_jax.data.streaming.buckets import bucket_shape, run_per_image
from spp_jax.data.streaming.shared_shapes import shared_shapes
from spp_jax.errors import InputError, require_choice
from spp_jax.models.compiled import compiled, has_fc_layers
from spp_jax.models.storage.saving import network_digest
from spp_jax.ops.bins import PAPER_LEVELS, Level, as_grids
from spp_jax.ops.pyramid import Reduction, pool
from spp_jax.parallel import parallel_map
from spp_jax.progress import track
from spp_jax.shapes import Array, Float, Host, Int

if TYPE_CHECKING:
    from spp_jax.models.network import Network

_WEIGHTS_PER_PIXEL_OF_LITE, _MOST_EFFORT = 5000, 15


@dataclass(frozen=True)
class FeatureSpec:
    """Which features to take. The vector has unit length."""

    layers: tuple[str, ...] = ()
    """Maps, fc layers or a class token, joined with equal weight. By default the last map."""
    levels: tuple[Level, ...] = PAPER_LEVELS
    """The pyramid for maps. With none, a map is taken cell by cell, from a crop or a warp."""
    reduction: Reduction = "max"
    """How a bin's cells are combined."""
    view: View = "full"
    """The whole image, its centre square, or the whole warped to a square."""
    scale: int = 224
    """The short side, in pixels."""
    balance_levels: bool = False
    """Give every level the same length. Otherwise the finest, with most bins, dominates."""

    def __post_init__(self) -> None:
        require_choice("view", self.view, get_args(View))
        if not self.levels and self.view == "full":
            raise InputError("without levels, full images give features of differing lengths")


def _unit(x: Float[Array, "B D"]) -> Float[Array, "B D"]:
    return x * lax.rsqrt((x * x).sum(axis=1, keepdims=True) + 1e-20)


def described(
    network: Network, spec: FeatureSpec, outputs: Mapping[str, Array], sizes: Array | None = None
) -> Float[Array, "B D"]:
    """The features in a network's `outputs`."""

    def of_layer(layer: str) -> Array:
        if layer in network.vector_names or not spec.levels:
            return outputs[layer].reshape(len(outputs[layer]), -1)
        geometry = network.map_spec(layer).geometry
        cells = None if sizes is None else geometry.output_size(sizes)
        pooled = pool(outputs[layer], spec.levels, reduction=spec.reduction, sizes=cells)
        if not spec.balance_levels:
            return pooled
        ends = np.cumsum([rows * cols for rows, cols in as_grids(spec.levels)])
        levels = jnp.split(pooled, ends[:-1] * outputs[layer].shape[-1], axis=1)
        return jnp.concatenate([_unit(level) for level in levels], axis=1)

    layers = spec.layers or (network.last_map,)
    return _unit(jnp.concatenate([_unit(of_layer(layer)) for layer in layers], axis=1))


def describe(
    network: Network,
    specs: Sequence[FeatureSpec],
    images: Array,
    sizes: Array | None = None,
    _: None = None,
) -> list[Float[Array, "B D"]]:
    """Pure JAX: each spec's features of images that are already at its view and scale."""
    for spec in specs:
        require_usable(network, spec)
    outputs = network(images, sizes)
    return [described(network, spec, outputs, sizes).astype(jnp.float16) for spec in specs]


def _pixels(source: ImageSource, spec: FeatureSpec, resample: str) -> np.ndarray:
    name, image, side = image_name(source), open_image(source), spec.scale
    if spec.view == "full":
        return at_short_side(name, image, side, resample)
    require_resizable(name, (side, side))
    if spec.view == "crop":
        return centre_crop(image, side, side, resample)
    return resize(image, (side, side), resample)


def require_usable(network: Network, spec: FeatureSpec) -> None:
    for layer in spec.layers:
        require_choice("layer", layer, [*network.backbone.map_specs(), *network.vector_names])
    if spec.scale < (least := network.map_spec().geometry.min_input_size):
        raise InputError(f"scale must be at least {least} for this network; got {spec.scale}")
    is_own_size = spec.view != "full" and spec.scale == network.preprocessing.input_size
    if (
        network.head_config.fixed_size
        and set(spec.layers) & set(network.fc_names)
        and not is_own_size
    ):
        raise InputError("the fc layers of a network without SPP take only squares of its own size")


def feature_length(network: Network, spec: FeatureSpec) -> int:
    """The length of an image's vector, without running the network."""
    require_usable(network, spec)
    image = jax.ShapeDtypeStruct((1, spec.scale, spec.scale, 3), np.uint8)
    size = jax.ShapeDtypeStruct((1, 2), np.int32)
    (vectors,) = jax.eval_shape(lambda n, *a: describe(n, [spec], *a), network, image, size, None)
    return int(vectors.shape[1])


def compute_features(
    network: Network,
    images: Sequence[ImageSource],
    specs: Sequence[FeatureSpec],
    shape_for: Callable[[Size], Size] = bucket_shape,
) -> Iterator[list[Float[Host, "D"]] | UnreadableImageError]:
    """For each image in order, a float16 vector per spec. The specs share a view and a scale."""
    for spec in specs:
        require_usable(network, spec)
    yield from features_of_usable(network, images, specs, shape_for)


def features_of_usable(
    network: Network,
    images: Sequence[ImageSource],
    specs: Sequence[FeatureSpec],
    shape_for: Callable[[Size], Size] = bucket_shape,
) -> Iterator[list[Float[Host, "D"]] | UnreadableImageError]:
    """As `compute_features`, but the specs are checked only when a program is compiled."""

    def inputs(source: ImageSource) -> list[tuple[np.ndarray, None]]:
        return [(_pixels(source, specs[0], network.preprocessing.resample), None)]

    run = compiled(describe, network, tuple(specs))
    for result in run_per_image(run, inputs, images, shape_for, has_fc=has_fc_layers(network)):
        yield result if isinstance(result, UnreadableImageError) else result[0]


@dataclass(frozen=True)
class StoredFeatures:
    """Features in the cache on disk. Indexing reads the rows asked for."""

    network: Network
    spec: FeatureSpec
    cache: ArrayCache
    images: Sequence[ImageSource]
    keys: Sequence[str]

    def __len__(self) -> int:
        return len(self.keys)

    def part(self, chosen: Int[Host, "M"]) -> StoredFeatures:
        images, keys = [self.images[i] for i in chosen], [self.keys[i] for i in chosen]
        return replace(self, images=images, keys=keys)

    def _row(self, index: int) -> np.ndarray:
        def rebuild() -> dict[str, np.ndarray]:
            computed = compute_features(self.network, [self.images[index]], [self.spec])
            return {"features": succeeded(computed)[0][0]}

        return self.cache.fetch(self.keys[index], rebuild)["features"]

    def __getitem__(self, chosen: slice | Int[Host, "N"]) -> Float[Host, "N D"]:
        indices = np.arange(len(self))[chosen]
        rows = np.empty((len(indices), len(self._row(0))), np.float32)

        def read(place: int) -> None:
            rows[place] = self._row(indices[place])

        list(parallel_map(read, range(len(indices))))
        return rows


def _effort(network: Network) -> float:
    """Roughly what a pixel costs, from 1 for EfficientNet-Lite: each weight serves every cell."""
    weights = sum(array.size for array in jax.tree.leaves(network.backbone))
    each = weights / network.map_spec().geometry.stride ** 2
    return float(np.clip(each / _WEIGHTS_PER_PIXEL_OF_LITE, 1, _MOST_EFFORT))


def store_features(
    network: Network, images: Sequence[ImageSource], specs: Sequence[FeatureSpec]
) -> tuple[list[StoredFeatures], dict[int, UnreadableImageError]]:
    """Fill the cache, with one pass for each view and scale. Also say which images are unreadable.

    The stores hold the readable images, in order.
    """
    for spec in specs:
        require_usable(network, spec)
    identity = network_digest(network)
    caches = {spec: ArrayCache.of("features", identity, spec) for spec in specs}
    digests = dict(enumerate(attempt(image_digest, image) for image in images))
    keys = {index: key for index, key in digests.items() if isinstance(key, str)}
    failures = {i: error for i, error in digests.items() if isinstance(error, UnreadableImageError)}
    # Asked before any write, which could evict the entries of a later scale.
    absent = {spec: {key for key in keys.values() if key not in caches[spec]} for spec in caches}
    unchecked = sum(map(len, absent.values()))
    for view, scale in dict.fromkeys((spec.view, spec.scale) for spec in specs):
        group = [spec for spec in caches if (spec.view, spec.scale) == (view, scale)]
        missing = [
            index
            for index, key in keys.items()
            if index not in failures and any(key in absent[spec] for spec in group)
        ]
        wanted = [images[index] for index in missing]
        # If most are wanted, the others count too: their shapes were probably just compiled.
        surveyed = images if 2 * len(wanted) > len(images) else wanted
        is_full = view == "full"
        shape_for = shared_shapes(surveyed, [scale], _effort(network)) if is_full else bucket_shape
        results = compute_features(network, wanted, group, shape_for)
        tracked = track(results, f"features, {view} at {scale}", len(missing))
        for index, result in zip(missing, tracked, strict=True):
            if isinstance(result, UnreadableImageError):
                failures[index] = result
                continue
            if unchecked:  # The first vectors give the length, without tracing the network again.
                each = sum(vector.nbytes for vector in result) // len(result)
                require_room(unchecked * each, f"the features of {len(keys)} images")
                unchecked = 0
            for spec, vector in zip(group, result, strict=True):
                caches[spec].put(keys[index], {"features": vector})
    kept = [index for index in range(len(images)) if index not in failures]
    readable = [images[index] for index in kept], [keys[index] for index in kept]
    return [StoredFeatures(network, spec, caches[spec], *readable) for spec in specs], failures


def extract_features(
    network: Network,
    images: Sequence[ImageSource],
    spec: FeatureSpec = FeatureSpec(),
    *,
    cache: bool = False,
) -> Float[Host, "N D"]:
    """A float32 row of unit length for each image. An unreadable image raises `InputError`.

    Args:
      network: Any network, such as `spp_jax.load("efficientnet-lite0")`.
      images: A list of paths, uint8 arrays or Pillow images, of any sizes.
      spec: The layers, the pyramid, the view and the scale.
      cache: Keep the rows on disk, and reuse those that are there.

    Example::

        rows = extract_features(network, ["cat.jpg", "dog.jpg"], FeatureSpec(levels=(2, 1)))
    """
    images = image_list(images)
    if not len(images):
        raise InputError("images is empty")
    if not cache:
        rows = succeeded(compute_features(network, images, [spec]))
        return np.array([row[0] for row in rows], np.float32)
    (stored,), failures = store_features(network, images, [spec])
    succeeded(failures.values())
    return stored[:]
