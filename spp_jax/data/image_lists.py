"""Telling a list of images from one image, whose rows or letters would pass for a list."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, TypeVar, cast

from PIL import Image

from spp_jax.data.images.decoding import (
    Decoded,
    Deferred,
    ImageSource,
    UnreadableImageError,
    succeeded,
)
from spp_jax.errors import InputError

Result = TypeVar("Result")
Images: TypeAlias = "ImageSource | Iterable[ImageSource]"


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


def for_one_or_each(
    results: Callable[[Sequence[ImageSource]], Iterable[Result | UnreadableImageError]],
    images: Images,
) -> Result | list[Result]:
    """One image's result, or a list for a list. An unreadable image raises `InputError`."""
    # A channels-first array gets an error, and does not pass for three grey images.
    is_one = isinstance(images, Deferred | Decoded) or getattr(images, "ndim", 0) == 3
    if is_one or _as_one_image(images):
        return succeeded(results([cast(ImageSource, images)]))[0]
    if not isinstance(images, Iterable):
        raise InputError(
            "predict takes a path, a uint8 array, a Pillow image, or a list of those; "
            f"got {type(images).__name__}"
        )
    return succeeded(results(image_list(cast(Iterable[ImageSource], images))))
