"""Telling a list of images from one image, whose rows or letters would pass for a list."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from PIL import Image

from spp_jax.data.images.decoding import ImageSource
from spp_jax.errors import InputError


def _as_one_image(images: object) -> str | None:
    if isinstance(images, str | bytes | os.PathLike):
        return f"the one path {os.fsdecode(images)}"
    if isinstance(images, Image.Image):
        return "one Pillow image"
    shape = tuple(getattr(images, "shape", ()))
    is_numeric = getattr(getattr(images, "dtype", None), "kind", "O") in "buif"
    if is_numeric and len(shape) >= 2 and shape[2:] in ((), (1,), (3,), (4,)):
        return f"one array of shape {shape}"
    return None


def image_list(images: Iterable[ImageSource], name: str = "images") -> Sequence[ImageSource]:
    """The argument `name` as a sequence. An array `[N, H, W, 3]` or `[N, H, W]` is N images."""
    if found := _as_one_image(images):
        raise InputError(
            f"{name} must be a list of images or paths; got {found}. Put one image in a list"
        )
    if not isinstance(images, Iterable):
        raise InputError(f"{name} must be a list of images or paths; got {type(images).__name__}")
    return images if isinstance(images, Sequence) else list(images)
