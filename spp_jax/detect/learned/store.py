"""Mosaics on disk, as the backbone's narrow maps or, if the backbone trains too, as pixels."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spp_jax.cache.arrays import ArrayCache, Arrays, require_room
from spp_jax.data.dataset import Example
from spp_jax.data.images.decoding import open_image
from spp_jax.data.streaming.buckets import bucket_count, pad_to
from spp_jax.detect.learned.assignment import Targets
from spp_jax.detect.learned.config import LearnedConfig
from spp_jax.detect.learned.mosaics import mosaic, mosaic_side
from spp_jax.detect.learned.survey import Surveyed
from spp_jax.models.compiled import compiled
from spp_jax.models.network import Network
from spp_jax.models.storage.saving import network_digest
from spp_jax.parallel import heavy_job_count, parallel_map
from spp_jax.progress import progress_bar
from spp_jax.settings import digest
from spp_jax.shapes import AnyArray, Array, Float, UInt8

# Images that are decoded together and share their mosaics.
_GROUP = 4
PREPARING = "preparing the images"


class Batch(NamedTuple):
    inputs: Mapping[str, AnyArray]
    targets: Targets
    # A random key for each mosaic.
    keys: AnyArray


def _encode(network: Network, pixels: UInt8[Array, "H W 3"]) -> dict[str, Array]:
    """Eight bits a value, with a step for each channel."""
    encoded: dict[str, Array] = {}
    for name, cells in network.backbone.narrow_maps(network.normalised(pixels[None])).items():
        step = jnp.abs(cells[0]).max(axis=(0, 1), keepdims=True) / 127 + 1e-20
        encoded |= {name: jnp.round(cells[0] / step).astype(jnp.int8), f"{name} step": step}
    return encoded


def narrow_maps(
    network: Network, inputs: Mapping[str, AnyArray]
) -> dict[str, Float[Array, "B h w C"]]:
    """Of a batch from the store."""
    if "pixels" in inputs:
        return network.backbone.narrow_maps(network.normalised(inputs["pixels"]))
    names = network.backbone.narrow_specs()
    return {
        name: jnp.multiply(inputs[name].astype("float32"), inputs[f"{name} step"]) for name in names
    }


@dataclass(frozen=True, eq=False)
class Group:
    """A few images, and how many mosaics are made of them."""

    examples: Sequence[Example]
    key: str
    count: int


def plan_groups(images: Sequence[Surveyed], config: LearnedConfig) -> list[Group]:
    """Every image is in one group of each turn. More turns only add to the groups of fewer."""
    groups: list[Group] = []
    for turn in config.turns if images else ():
        order = np.random.default_rng([config.seed, turn]).permutation(len(images))
        for members in np.array_split(order, -(-len(order) // _GROUP)):
            key = digest(config.seed, turn, [images[i].content for i in members])[:32]
            count = max(1, round(len(members) * config.mosaics_per_image))
            groups.append(Group([images[i].example for i in members], key, count))
    return groups


@dataclass(frozen=True, eq=False)
class MosaicStore:
    """A mosaic is a function of its group and its number there. A lost one is made again."""

    network: Network
    config: LearnedConfig

    @cached_property
    def cache(self) -> ArrayCache:
        config = self.config
        source = "pixels" if config.train_backbone else network_digest(self.network)
        return ArrayCache.of(
            "mosaics", source, config.framing, config.zoom_range, config.neighbours, config.mirror
        )

    @cached_property
    def _encoder(self) -> Callable[[np.ndarray], Arrays]:
        return compiled(_encode, self.network)

    @property
    def bytes_each(self) -> int:
        side, specs = mosaic_side(self.config.framing), self.network.backbone.narrow_specs()
        maps = sum(spec.geometry.output_size(side) ** 2 * spec.channels for spec in specs.values())
        return 3 * side**2 if self.config.train_backbone else maps

    def _make(self, group: Group) -> list[Arrays]:
        sources = [(open_image(each.image), each.annotated) for each in group.examples]
        made = []
        for number in range(group.count):
            random, first = (
                np.random.default_rng([int(group.key, 16), number]),
                number % len(sources),
            )
            pixels, objects = mosaic(sources[first:] + sources[:first], self.config, random)
            arrays = {"pixels": pixels} if self.config.train_backbone else self._encoder(pixels)
            targets = Targets(objects.boxes, objects.labels.astype(np.int32), objects.difficult)
            made.append(jax.device_get(arrays) | targets._asdict())
            self.cache.put(f"{group.key}-{number}", made[-1])
        return made

    def load(self, group: Group, number: int) -> Arrays:
        return self.cache.get(f"{group.key}-{number}") or self._make(group)[number]

    def fill(self, groups: Sequence[Group]) -> int:
        """Make what is missing, and give the number of places that every mosaic's objects need."""

        def most_objects(group: Group) -> int:
            return max(len(self.load(group, number)["labels"]) for number in range(group.count))

        total = sum(group.count for group in groups)
        require_room(total * self.bytes_each, f"{total} views of the training images")
        most, counts = 0, parallel_map(most_objects, groups, heavy_job_count())
        with progress_bar(PREPARING, total) as advance:
            for group, count in zip(groups, counts, strict=True):
                most = max(most, count)
                advance(group.count)
        return bucket_count(most, smallest=32, steps_per_doubling=2)

    def batch(self, members: Sequence[tuple[Group, int, int]], places: int) -> Batch:
        """A member is a group, a mosaic's number in it, and the number of this visit."""

        def row(group: Group, number: int, visit: int) -> Batch:
            arrays = self.load(group, number)
            targets = Targets(*(pad_to(arrays.pop(name), (places,)) for name in Targets._fields))
            return Batch(arrays, targets, np.array([self.config.seed, visit], np.uint32))

        return jax.tree.map(lambda *parts: np.stack(parts), *(row(*each) for each in members))
