"""The one image reader: any file that people save, to upright 8-bit RGB."""

from __future__ import annotations

import hashlib
import io
import os
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from PIL import Image, ImageFile, UnidentifiedImageError

from spp_jax.data.files import LFS_POINTER, is_lfs_pointer, read_bytes
from spp_jax.data.images.depth import (
    brightness,
    colour_samples,
    is_deep_colour,
    is_deep_grey,
    rescaled_colour,
    to_8_bits,
)
from spp_jax.data.images.finding import ONLY_DETECT_READS_VIDEO, is_video
from spp_jax.data.limits import MAX_IMAGE_BYTES, MAX_IMAGE_PIXELS
from spp_jax.errors import InputError
from spp_jax.progress import log, warn_once

if TYPE_CHECKING:
    from spp_jax.shapes import Host, UInt8


@dataclass(frozen=True)
class Deferred:
    """An image that has no file: `fetch` gives its encoded bytes or its pixels."""

    name: str
    fetch: Callable[[], bytes | np.ndarray]


@dataclass(frozen=True)
class DeepFile(os.PathLike[str]):
    """The path of an image of over 8 bits, with the sample that is white in its dataset."""

    path: Path
    white: float

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)


@dataclass(frozen=True, eq=False)
class Decoded:
    """An image that several steps read. It keeps the name and the digest of its source."""

    source: ImageSource
    image: Image.Image


Result = TypeVar("Result")
ImageSource: TypeAlias = str | os.PathLike[str] | np.ndarray | Image.Image | Deferred | Decoded

# Pillow would also open EPS and others by running outside programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF")
_HEIF_BRANDS = (b"hei", b"hev", b"mif", b"msf")
# What a further image in a file is called. A JPEG's are its previews and depth maps.
_PARTS = {"TIFF": "pages", "HEIF": "images"} | dict.fromkeys(
    ("GIF", "PNG", "WEBP", "AVIF"), "frames"
)
_ORIENTATION_TAG = 0x0112
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_START_OF_SCAN, _END_OF_IMAGE = b"\xff\xda", b"\xff\xd9"
_MOST_MISSING_FRACTION, _MOST_MISSING_PIXELS = 0.02, 1024
UNREADABLE = "an image is unreadable"
# One dictionary, once for each `hashing_files_once` that is open on any thread.
_digest_memos: list[dict[tuple[str, float | None], str]] = []


class UnreadableImageError(InputError):
    """One image cannot be used. Work on the others can go on."""


def attempt(function: Callable[..., Result], *arguments: Any) -> Result | UnreadableImageError:
    """Return the error of an unreadable image, so that work on the others can go on."""
    try:
        return function(*arguments)
    except UnreadableImageError as error:
        return error.with_traceback(None)


def succeeded(results: Iterable[Result | UnreadableImageError]) -> list[Result]:
    """The results of `attempt`, or the first error among them."""
    values = []
    for result in results:
        if isinstance(result, UnreadableImageError):
            raise result
        values.append(result)
    return values


def report_skipped(failures: Sequence[UnreadableImageError], total: int) -> None:
    for failure in failures:
        log.warning("%s; skipped", failure)
    if failures:
        log.warning("%d of %d images were unreadable and skipped", len(failures), total)


def image_name(source: ImageSource) -> str:
    if isinstance(source, Decoded):
        return image_name(source.source)
    if isinstance(source, Deferred):
        return source.name
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "an image in memory"


def _content(source: ImageSource) -> bytes | np.ndarray | Image.Image:
    if isinstance(source, Decoded):
        return _content(source.source)
    if isinstance(source, Deferred):
        return source.fetch()
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Image.Image) else np.asarray(source)
    try:
        return read_bytes(Path(source), MAX_IMAGE_BYTES)
    except InputError as error:
        raise UnreadableImageError(str(error)) from error


def _white(source: ImageSource) -> float | None:
    if isinstance(source, Decoded):
        return _white(source.source)
    return source.white if isinstance(source, DeepFile) else None


@contextmanager
def hashing_files_once() -> Iterator[None]:
    """For one job, during which no image changes: `image_digest` remembers each file's answer."""
    _digest_memos.append(_digest_memos[0] if _digest_memos else {})
    try:
        yield
    finally:
        _digest_memos.pop()


def image_digest(source: ImageSource) -> str:
    """Identifies an image by its content, wherever it lies."""
    for memo in _digest_memos[:1] if isinstance(source, str | os.PathLike) else ():
        key = os.path.abspath(image_name(source)), _white(source)  # noqa: PTH100
        return memo.get(key) or memo.setdefault(key, _digest(source))
    return _digest(source)


def _digest(source: ImageSource) -> str:
    content = _content(source)
    if not isinstance(content, bytes):
        pixels = read_image(content)
        content = str(pixels.shape).encode() + pixels.tobytes()
    digest = hashlib.sha256(content)
    if white := _white(source):  # On another scale, the same file is another picture.
        digest.update(str(white).encode())
    return digest.hexdigest()


def read_image(source: ImageSource) -> UInt8[Host, "H W 3"]:
    """Decode a path, an array or a Pillow image. EXIF rotation is applied; alpha is on white."""
    return np.asarray(open_image(source))


def open_image(source: ImageSource, warn: Callable[[str], None] = warn_once) -> Image.Image:
    if isinstance(source, Decoded):
        return source.image
    name, content = image_name(source), _content(source)
    with _naming_failures(name):
        if isinstance(content, bytes):
            image = _decode(name, content, _white(source), warn)
        else:
            image = content if isinstance(content, Image.Image) else _from_array(name, content)
        turn = _TO_UPRIGHT.get(_orientation(image))
        image = _to_rgb(image, _white(source), warn)
        if turn is not None:
            image = image.transpose(turn)
            image.info = {}  # Or reading the result again would turn it twice.
        return image


def decode_once(source: ImageSource) -> Decoded:
    return source if isinstance(source, Decoded) else Decoded(source, open_image(source))


def read_header(path: Path) -> tuple[tuple[int, int], int]:
    """The stored `(height, width)` and the EXIF orientation, without decoding."""
    with _naming_failures(str(path)), _open(str(path), path) as image:
        orientation = _orientation(image)
        width, height = image.size
        if image.format == "TIFF" and orientation > 4:  # Pillow reports a TIFF's upright size.
            width, height = height, width
        return (height, width), orientation


def upright_size(source: ImageSource) -> tuple[int, int]:
    """The `(height, width)` of `open_image`, for a file without decoding it."""
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):  # noqa: PTH113
        size, orientation = read_header(Path(source))
        return size[::-1] if orientation > 4 else size
    return open_image(source).size[::-1]


def is_deep(path: Path) -> bool:
    """Whether the samples have over 8 bits, without decoding."""
    with _naming_failures(str(path)), _open(str(path), path) as image:
        return is_deep_grey(image) or is_deep_colour(image)


def brightest_sample(path: Path) -> tuple[float, bool]:
    """Of an image of over 8 bits, before any scaling; and whether its samples are floats."""
    name = str(path)
    with _naming_failures(name), _open(name, path) as image, _open(name, path) as again:
        samples = colour_samples(image, again) if is_deep_colour(image) else np.asarray(image)
    return float(brightness(samples).max()), samples.dtype.kind == "f"


@contextmanager
def _naming_failures(name: str) -> Iterator[None]:
    try:
        yield
    except UnreadableImageError:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise UnreadableImageError(
            f"{name}: over the limit of {MAX_IMAGE_PIXELS:,} pixels"
        ) from error
    except UnidentifiedImageError as error:
        raise UnreadableImageError(f"{name}: empty, or not an image in a known format") from error
    except FileNotFoundError as error:
        raise UnreadableImageError(f"{name}: no such file or directory") from error
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError, struct.error) as error:
        cause = str(error).strip()
        raise UnreadableImageError(f"{name}: cannot be decoded ({cause})") from error


def first_bytes(file: Path | IO[bytes]) -> bytes:
    if isinstance(file, Path):
        with file.open("rb") as opened:
            return first_bytes(opened)
    file.seek(0)
    return file.read(64)


def refuse_lfs_pointer(name: str, start: bytes) -> None:
    if is_lfs_pointer(start):
        raise UnreadableImageError(f"{name}: {LFS_POINTER}")


@cache
def _register_heif() -> None:
    """libheif turns a photograph upright itself, and the plug-in clears the EXIF orientation."""
    from pillow_heif import register_heif_opener

    register_heif_opener()


def _identify(name: str, file: Path | IO[bytes]) -> ImageFile.ImageFile:
    try:
        return Image.open(file, formats=_FORMATS)
    except UnidentifiedImageError:
        refuse_lfs_pointer(name, start := first_bytes(file))
        if is_video(Path(name)):
            raise UnreadableImageError(f"{name}: {ONLY_DETECT_READS_VIDEO}") from None
        if start[4:8] != b"ftyp" or start[8:11] not in _HEIF_BRANDS:
            raise
    _register_heif()
    return Image.open(file, formats=["HEIF"])


def _open(name: str, file: Path | IO[bytes]) -> ImageFile.ImageFile:
    image = _identify(name, file)
    if image.width * image.height > MAX_IMAGE_PIXELS:
        image.close()
        raise Image.DecompressionBombError(name)
    return image


def _warn_of_other_parts(
    name: str, content: bytes, opened: ImageFile.ImageFile, warn: Callable[[str], None]
) -> None:
    if opened.format in _PARTS and getattr(opened, "is_animated", False):
        count: int | str = "several"
        # Counting moves through the file, and fails in many ways if a later part is damaged.
        with suppress(Exception):
            count = getattr(_open(name, io.BytesIO(content)), "n_frames", count)
        warn(f"{name}: only the first of its {count} {_PARTS[opened.format]} is read")


def _decode(
    name: str, content: bytes, white: float | None, warn: Callable[[str], None]
) -> Image.Image:
    opened = _open(name, io.BytesIO(content))
    _warn_of_other_parts(name, content, opened, warn)
    if is_deep_colour(opened):
        return rescaled_colour(opened, _open(name, io.BytesIO(content)), white, warn)
    image: Image.Image = opened
    is_jpeg = image.format in ("JPEG", "MPO")
    try:
        image.load()
    except OSError:
        if not is_jpeg:
            raise
        image = _finish_jpeg(name, content)
    if is_jpeg and content.rfind(_END_OF_IMAGE) < content.rfind(_START_OF_SCAN):
        warn(f"{name}: the last bytes of this JPEG are missing; it was read without them")
    return image


def _finish_jpeg(name: str, content: bytes) -> Image.Image:
    """Decode a cut JPEG if little is lost: that is, if few pixels depend on how it goes on."""
    closed, continued = (
        _open(name, io.BytesIO(content.rstrip(b"\xff") + tail + _END_OF_IMAGE))
        for tail in (b"", b"\x5a" * len(content))
    )
    lost = (np.atleast_3d(np.asarray(closed)) != np.atleast_3d(np.asarray(continued))).any(axis=2)
    # A progressive file ends with the last bit of the highest frequencies of its first channel.
    scan = content[content.rfind(_START_OF_SCAN) :]
    ending = scan[5 + 2 * scan[4] :][1:3] if len(scan) > 4 else b""
    is_last_scan = len(ending) == 2 and ending[0] == 63 and ending[1] & 0x0F == 0 and scan[5] <= 1
    tolerated = max(_MOST_MISSING_FRACTION * lost.size, min(_MOST_MISSING_PIXELS, lost.size / 4))
    if lost.sum() > tolerated or (closed.info.get("progressive") and not is_last_scan):
        raise UnreadableImageError(f"{name}: this JPEG is truncated, and too much of it is missing")
    return closed


def _orientation(image: Image.Image) -> int:
    try:
        value: Any = image.getexif().get(_ORIENTATION_TAG)
    except (OSError, ValueError, SyntaxError, TypeError, struct.error, UserWarning):
        return 1
    return value if isinstance(value, int) and value in _TO_UPRIGHT else 1


def _from_array(name: str, pixels: np.ndarray) -> Image.Image:
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    is_shaped = pixels.ndim >= 2 and pixels.size > 0 and pixels.shape[2:] in ((), (3,), (4,))
    if pixels.dtype != np.uint8 or not is_shaped:
        raise UnreadableImageError(
            f"{name}: must be uint8 [H, W], [H, W, 3] or [H, W, 4]; "
            f"got {pixels.dtype} {pixels.shape}"
        )
    return Image.fromarray(pixels)


def _to_rgb(image: Image.Image, white: float | None, warn: Callable[[str], None]) -> Image.Image:
    if is_deep_grey(image):
        image = to_8_bits(np.asarray(image), white, warn)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")
