"""Mosaics on disk, as the backbone's narrow maps, as pixels if anything trains on them, or both."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle, repeat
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
from spp_jax.detect.learned.devices import local_devices, replicas
from spp_jax.detect.learned.joining import in_bfloat16
from spp_jax.detect.learned.mosaics import mosaic, mosaic_side
from spp_jax.detect.learned.survey import Surveyed
from spp_jax.models.compiled import compiled
from spp_jax.models.network import Network
from spp_jax.models.storage.saving import network_digest
from spp_jax.ops.cpu import bfloat16
from spp_jax.ops.cpu.compiler import bfloat16_jit
from spp_jax.parallel import heavy_job_count, parallel_map
from spp_jax.progress import progress_bar
from spp_jax.settings import digest
from spp_jax.shapes import AnyArray, Array, Float, UInt8

# Images that are decoded together and share their mosaics.
GROUP = 4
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


_encode_in_bfloat16 = bfloat16_jit(_encode)


def narrow_maps(
    network: Network, inputs: Mapping[str, AnyArray]
) -> dict[str, Float[Array, "B h w C"]]:
    """Of a batch from the store."""
    names = network.backbone.narrow_specs()
    if not names.keys() <= inputs.keys():
        return network.backbone.narrow_maps(network.normalised(inputs["pixels"]))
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
        for members in np.array_split(order, -(-len(order) // GROUP)):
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
        if not config.train_backbone and (config.pixel_samples or config.bfloat16):
            source = digest(source, self._keeps_pixels, config.bfloat16)
        return ArrayCache.of(
            "mosaics", source, config.framing, config.zoom_range, config.neighbours, config.mirror
        )

    @cached_property
    def _encoders(self) -> Iterator[Callable[[np.ndarray], Mapping[str, AnyArray]]]:
        """The devices take turns."""
        if self.config.bfloat16 and self.config.patches.blocks and bfloat16.is_faster():
            return repeat(partial(_encode_in_bfloat16, in_bfloat16(self.network)))
        return cycle([compiled(_encode, each) for each in replicas(self.network)])

    @property
    def _keeps_pixels(self) -> bool:
        return self.config.train_backbone or self.config.pixel_samples > 0

    @property
    def bytes_each(self) -> int:
        side, specs = mosaic_side(self.config.framing), self.network.backbone.narrow_specs()
        maps = sum(spec.geometry.output_size(side) ** 2 * spec.channels for spec in specs.values())
        return 3 * side**2 * self._keeps_pixels + (0 if self.config.train_backbone else maps)

    def _make(self, group: Group) -> list[Arrays]:
        sources = [(open_image(each.image), each.annotated) for each in group.examples]
        made, encode = [], None if self.config.train_backbone else next(self._encoders)
        for number in range(group.count):
            random, first = (
                np.random.default_rng([int(group.key, 16), number]),
                number % len(sources),
            )
            pixels, objects = mosaic(sources[first:] + sources[:first], self.config, random)
            arrays = dict(encode(pixels)) if encode else {}
            arrays |= {"pixels": pixels} if self._keeps_pixels else {}
            targets = Targets(objects.boxes, objects.labels.astype(np.int32), objects.difficult)
            made.append(jax.device_get(arrays) | targets._asdict())
            self.cache.put(f"{group.key}-{number}", made[-1])
        return made

    def load(self, group: Group, number: int) -> Arrays:
        return self.cache.get(f"{group.key}-{number}") or self._make(group)[number]

    def fill(self, groups: Sequence[Group], title: str = PREPARING) -> int:
        """Make what is missing, and give the number of places that every mosaic's objects need."""

        def most_objects(group: Group) -> int:
            return max(len(self.load(group, number)["labels"]) for number in range(group.count))

        total = sum(group.count for group in groups)
        require_room(total * self.bytes_each, f"{total} views of the training images")
        threads = max(heavy_job_count(), len(local_devices()))
        most, counts = 0, parallel_map(most_objects, groups, threads)
        with progress_bar(title, total) as advance:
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
