"""A whole SPP-net: preprocessing, a backbone and a head, for images of any size."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from flax import nnx

from spp_jax.errors import InputError, require_choice
from spp_jax.lazy import from_above
from spp_jax.models.backbones.base import Backbone
from spp_jax.models.backbones.paper import Architecture, Initialisation, PaperBackbone, scale_width
from spp_jax.models.head import FullyConnected
from spp_jax.models.mean_image import MeanImage, warp_mean
from spp_jax.models.specs import HeadConfig, MapSpec, Preprocessing
from spp_jax.models.storage.saving import save_model
from spp_jax.ops.bins import PAPER_LEVELS, Level, as_grids, num_bins
from spp_jax.ops.pyramid import pool
from spp_jax.shapes import AnyArray, Array, Float, Int, Shaped

if TYPE_CHECKING:
    from spp_jax.classify.views import Views
    from spp_jax.data.image_lists import Images
    from spp_jax.data.predictions import Prediction


class Network(nnx.Module):
    """Maps images to named intermediates. Without `classes` it has no head."""

    def __init__(
        self,
        backbone: Backbone,
        classes: Sequence[str] = (),
        *,
        head: HeadConfig = HeadConfig(),
        preprocessing: Preprocessing = Preprocessing(),
        mean_image: Float[AnyArray, "h w 3"] | None = None,
        init: Initialisation = "gaussian",
        rngs: nnx.Rngs | None = None,
    ) -> None:
        self.backbone, self.classes = backbone, tuple(classes)
        self.head_config, self.preprocessing = head, preprocessing
        self.mean_image = None if mean_image is None else MeanImage(jnp.asarray(mean_image))
        pyramid = num_bins(head.levels) * self.map_spec().channels
        widths = (sum(backbone.vector_widths().values()) + pyramid, *head.hidden)
        self.head = (
            FullyConnected(
                widths, len(classes), dropout=head.dropout, init=init, rngs=rngs or nnx.Rngs(0)
            )
            if self.classes
            else None
        )

    @property
    def last_map(self) -> str:
        """The one that the head pools."""
        return self.head_config.layer or list(self.backbone.map_specs())[-1]

    @property
    def fine_and_last_maps(self) -> tuple[str, ...]:
        """The deepest map of stride 16 or less, and the last one if it is coarser."""
        specs = self.backbone.map_specs()
        used = list(specs)[: list(specs).index(self.last_map) + 1]
        fine = [name for name in used if specs[name].geometry.stride <= 16]
        return tuple(dict.fromkeys([*fine[-1:], self.last_map]))

    @property
    def fc_names(self) -> list[str]:
        return [] if self.head is None else self.head.names

    @property
    def vector_names(self) -> list[str]:
        """The layers that need no pooling: any class token, then the fc layers."""
        return [*self.backbone.vector_widths(), *self.fc_names]

    def map_spec(self, layer: str | None = None) -> MapSpec:
        specs, layer = self.backbone.map_specs(), layer or self.last_map
        require_choice("layer", layer, specs)
        return specs[layer]

    def maps(
        self,
        images: Shaped[AnyArray, "B H W 3"],
        sizes: Int[AnyArray, "B 2"] | None = None,
        dtype: Any = jnp.float32,
    ) -> dict[str, Float[Array, "B h w C"]]:
        """The backbone's outputs for RGB pixels from 0 to 255. `sizes` is as in `spp_jax.pool`."""
        valid = None if sizes is None else jnp.asarray(sizes)
        return self.backbone(self.normalised(images, valid).astype(dtype), valid)

    def normalised(
        self, images: Shaped[AnyArray, "B H W 3"], sizes: Int[Array, "B 2"] | None = None
    ) -> Float[Array, "B H W 3"]:
        """What the backbone takes."""
        images, minimum = jnp.asarray(images, jnp.float32), self.map_spec().geometry.min_input_size
        if images.ndim != 4 or images.shape[3] != 3 or min(images.shape[1:3]) < minimum:
            raise InputError(
                f"images must be [B, H, W, 3] and at least {minimum} pixels on each side for "
                f"this network; got shape {images.shape}"
            )
        mean = jnp.array([[[self.preprocessing.mean]]])
        if self.mean_image is not None:
            mean = warp_mean(self.mean_image[...], images.shape[1:3], sizes)
        return (images - mean) / jnp.array([[[self.preprocessing.deviation]]])

    def pool_last_map(
        self, maps: dict[str, Array], sizes: Int[AnyArray, "B 2"] | None = None
    ) -> Float[Array, "B D"]:
        """What the head takes: any class token, then the last map's pyramid."""
        cells = None if sizes is None else self.map_spec().geometry.output_size(sizes)
        config = self.head_config
        pooled = pool(maps[self.last_map], config.levels, reduction=config.reduction, sizes=cells)
        vectors = [maps[name] for name in self.backbone.vector_widths()]
        return jnp.concatenate([*vectors, pooled], axis=1)

    def __call__(
        self,
        images: Shaped[AnyArray, "B H W 3"],
        sizes: Int[AnyArray, "B 2"] | None = None,
        *,
        dropout_keys: Array | None = None,
        dtype: Any = jnp.float32,
    ) -> dict[str, Array]:
        """The backbone's outputs, then `pooled`, `fc6`, `fc7`, `logits` and `probabilities`."""
        outputs = self.maps(images, sizes, dtype)
        outputs["pooled"] = self.pool_last_map(outputs, sizes)
        if self.head is not None:
            outputs |= self.head(outputs["pooled"], dropout_keys)
            outputs["probabilities"] = nnx.softmax(outputs["logits"])
        return outputs

    def predict(self, images: Images, views: Views | None = None) -> Prediction | list[Prediction]:
        """The classes of a path, a uint8 array or a Pillow image, or of each in a list.

        Example::

            print(spp_jax.load("resnet50").predict("cat.jpg").class_name)
        """
        each = partial(from_above("classify.predictions").each_prediction, self, views=views)
        return from_above("data.image_lists").for_one_or_each(each, images)

    def without_head(self) -> Network:
        mean_image = None if self.mean_image is None else self.mean_image[...]
        return Network(
            self.backbone,
            head=self.head_config,
            preprocessing=self.preprocessing,
            mean_image=mean_image,
        )

    def with_constant_mean(self) -> Network:
        """Without the mean image, as the paper runs its networks on VOC and Caltech101."""
        network = nnx.clone(self)
        network.mean_image = nnx.data(None)
        return network

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        save_model(path, "network", self, overwrite=overwrite)


def paper_network(
    architecture: Architecture,
    classes: Sequence[str],
    *,
    width: float = 1.0,
    levels: Iterable[Level] | None = PAPER_LEVELS,
    preprocessing: Preprocessing = Preprocessing(),
    mean_image: Float[AnyArray, "h w 3"] | None = None,
    init: Initialisation = "gaussian",
    dropout: float = 0.5,
    seed: int = 0,
) -> Network:
    """An untrained network of Table 1. `levels=None` gives the baseline without SPP.

    >>> network = paper_network("zf5", ["cat", "dog"], width=0.0625)
    >>> [network(jnp.zeros((1, side, side, 3)))["pooled"].shape for side in (224, 180)]
    [(1, 800), (1, 800)]
    """
    rngs = nnx.Rngs(seed)
    head = HeadConfig(
        levels=as_grids([6] if levels is None else levels),
        hidden=2 * (scale_width(4096, width),),
        dropout=dropout,
        fixed_size=levels is None,
    )
    return Network(
        PaperBackbone(architecture, width, init=init, rngs=rngs),
        classes,
        head=head,
        preprocessing=preprocessing,
        mean_image=mean_image,
        init=init,
        rngs=rngs,
    )
