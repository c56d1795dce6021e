import io
import pickle
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from spp_jax import InputError
from spp_jax.classify import predict
from spp_jax.data import open_dataset, read_image
from spp_jax.data.images.decoding import image_digest, read_header
from spp_jax.data.images.finding import expand_images
from spp_jax.data.inspection import inspect_dataset
from tests.data.layouts import mentions, put
from tests.samples import FIXTURES, photo, tiny_network

PHOTO = Image.fromarray(photo(240, 320))


def encoded(image, kind, **options):
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read_bytes(content, name="my phötö.JPG"):
        (tmp_path / name).write_bytes(content)
        return read_image(tmp_path / name)

    return read_bytes


@pytest.mark.parametrize(
    ("mode", "kind"),
    [("L", "JPEG"), ("P", "PNG"), ("CMYK", "JPEG"), ("RGBA", "PNG"), ("LA", "PNG"), ("P", "GIF")]
    + [("RGB", kind) for kind in ("PNG", "WEBP", "BMP", "TIFF")],
)
def test_every_mode_and_format_whatever_the_name(read, mode, kind):
    image = PHOTO.convert(mode)
    pixels = read(
        encoded(image, kind, quality=95) if kind in ("JPEG", "WEBP") else encoded(image, kind)
    )
    assert pixels.dtype == np.uint8
    assert np.abs(pixels - np.asarray(image.convert("RGB"), float)).mean() < 4


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
def test_16_bits_are_scaled_and_not_clipped(read, kind):
    grey = np.asarray(PHOTO.convert("L"))
    assert_array_equal(
        read(encoded(Image.fromarray(grey.astype(np.uint16) * 257), kind))[..., 1], grey
    )


def test_transparency_is_white(read):
    assert read(encoded(Image.new("RGBA", (2, 2), (9, 9, 9, 0)), "PNG")).min() == 255


@pytest.mark.parametrize("orientation", [*range(10), 300])
def test_exif_rotation(read, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    content = encoded(PHOTO, "JPEG", exif=exif)
    assert_array_equal(read(content), ImageOps.exif_transpose(Image.open(io.BytesIO(content))))


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_may_lack_its_last_bytes_but_no_more(read, caplog, progressive):
    content = encoded(PHOTO, "JPEG", progressive=progressive)
    assert np.abs(read(content[:-6]) - read(content).astype(float)).mean() < 0.5
    assert "last bytes" in caplog.text
    with pytest.raises(InputError, match=r"phötö.*truncated"):
        read(content[: len(content) // 2])


@pytest.mark.parametrize("content", [b"", b"<html>", encoded(PHOTO, "PNG")[:999]], ids=len)
def test_an_undecodable_file_is_named(read, content):
    with pytest.raises(InputError, match="phötö"):
        read(content)


def test_too_many_pixels_are_refused_from_the_header(read):
    content = encoded(Image.new("L", (1, 1)), "PNG")
    header = b"IHDR" + struct.pack(">II", 60_000, 60_000) + content[24:29]
    with pytest.raises(InputError, match="over the limit"):
        read(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


@pytest.mark.parametrize("size", [(1, 40), (8000, 6000), (2000, 100)])
def test_extreme_sizes_are_classified_as_an_ordinary_one(tmp_path, size):
    Image.new("RGB", size, "teal").save(tmp_path / "odd.jpg")
    ordinary = Image.new("RGB", (80, 80), tuple(read_image(tmp_path / "odd.jpg")[0, 0].tolist()))
    odd, usual = predict(tiny_network(), [tmp_path / "odd.jpg", ordinary])
    assert np.abs(odd - usual).max() < 1e-4


def test_a_sliver_that_would_be_huge_once_resized_is_refused_unless_cropped():
    sliver = np.zeros((1, 9000, 3), np.uint8)
    with pytest.raises(InputError, match=r"resized.*over the limit"):
        predict(tiny_network(), [sliver], "full")
    assert predict(tiny_network(), [sliver]).shape == (1, 3)


def test_clutter_is_not_an_image(tmp_path):
    names = ["a.JPEG", "sub/b.webp", "._a.JPEG", ".DS_Store", "Thumbs.db", "notes.txt"]
    for name in [*names, "__MACOSX/c.jpg", ".ipynb_checkpoints/d.png"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert expand_images([tmp_path]) == [tmp_path / name for name in names[:2]]


def test_undecodable_types_are_named(tmp_path, caplog):
    (tmp_path / "a.NEF").touch()
    with pytest.raises(InputError, match=r"cannot be decoded \(\.nef\)"):
        expand_images([tmp_path])
    (tmp_path / "b.HEIC").touch()
    assert expand_images([tmp_path]) == [tmp_path / "b.HEIC"]
    assert "a.NEF" in caplog.text


def test_heic_is_turned_once(read):
    """The file holds 96x64 pixels, white at the top left, to be turned a quarter clockwise."""
    path = FIXTURES.parent / "turned.heic"
    assert Image.fromarray(read_image(path)[..., 1] > 128).getbbox() == (48, 0, 64, 32)
    assert read_header(path) == ((96, 64), 1)
    with pytest.raises(InputError, match="phötö"):
        read(path.read_bytes()[:-40])


def test_the_heif_library_is_imported_only_for_such_a_file(tmp_path):
    code = "import sys; from spp_jax.data import read_image\nfor name in sys.argv[1:]: "
    code += "read_image(name); print('pillow_heif' in sys.modules)"
    jpeg = put(tmp_path / "a.heic", encoded(PHOTO, "JPEG"))
    heic = put(tmp_path / "b.jpg", (FIXTURES.parent / "turned.heic").read_bytes())
    shown = subprocess.check_output([sys.executable, "-c", code, jpeg, heic])
    assert shown.split() == [b"False", b"True"]


@pytest.mark.parametrize("reader", [read_image, read_header])
def test_a_git_lfs_pointer_names_the_remedy(tmp_path, reader):
    pointer = b"version https://git-lfs.github.com/spec/v1\r\noid sha256:0\r\nsize 9\r\n"
    with pytest.raises(InputError, match=r"a\.jpg: a Git LFS pointer.*git lfs pull"):
        reader(put(tmp_path / "a.jpg", pointer))


@pytest.mark.parametrize(
    ("kind", "parts"),
    [("TIFF", "pages"), ("GIF", "frames"), ("PNG", "frames"), ("WEBP", "frames"), ("MPO", None)],
)
def test_unread_pages_and_frames_are_named(read, caplog, kind, parts):
    first, *others = (Image.new("RGB", (8, 8), colour) for colour in ("red", "lime", "blue"))
    read(encoded(first, kind))
    assert not caplog.text
    assert read(encoded(first, kind, save_all=True, append_images=others))[0, 0].argmax() == 0
    assert f"JPG: only the first of its 3 {parts}" in caplog.text if parts else not caplog.text


def deep_colour_png(samples):
    """Pillow cannot write 16-bit colour."""
    height, width, channels = samples.shape
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, 2 if channels == 3 else 6, 0, 0, 0),
        b"IDAT" + zlib.compress(rows),
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_16_bit_files_are_scaled_by_the_bits_in_use(read, caplog, bits):
    pixels = np.asarray(PHOTO)
    samples = np.rint(pixels * ((2**bits - 1) / 255)).astype(np.uint16)
    assert_array_equal(read(deep_colour_png(samples)), pixels)
    assert_array_equal(
        read(encoded(Image.fromarray(samples[..., 0]), "TIFF"))[..., 0], pixels[..., 0]
    )
    assert (f"at most {bits} of its bits" in caplog.text) == (bits < 16)


def deep_file(top, channels=1):
    samples = np.linspace(0, top, 48).reshape(6, 8).astype(np.uint16)
    if channels == 1:
        return encoded(Image.fromarray(samples), "PNG")
    return deep_colour_png(
        np.dstack([samples] * 3 + [np.full_like(samples, 65535)])[..., :channels]
    )


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize(
    ("tops", "levels", "problem"),
    [
        ((250, 4000), [16, 249], "at most 12"),
        ((100, 255), [100, 255], "at most 8"),
        ((3855, 65535), [15, 255], None),
        ((3855, 15420), [15, 60], "all dark"),
    ],
)
def test_a_dataset_s_16_bit_images_share_one_scale(tmp_path, channels, tops, levels, problem):
    for split, top in zip(("test", "train"), tops, strict=True):
        for name in ("a/0.png", "a/1.png", "b/0.png", "b/1.png"):
            put(tmp_path / split / name, deep_file(top, channels))
    dataset = open_dataset(tmp_path)
    # Workers get their examples by pickle.
    images = [pickle.loads(pickle.dumps(dataset.split(s)[0].image)) for s in ("test", "train")]
    assert [read_image(image).max() for image in images] == levels
    assert mentions(dataset, problem) if problem else not dataset.problems


def test_a_dim_image_is_named_and_cached_apart_from_itself_read_alone(tmp_path, caplog):
    dim = put(tmp_path / "a/dim.png", deep_file(250))
    put(tmp_path / "b/bright.png", deep_file(4000))
    put(tmp_path / "b/cut.png", deep_file(4000)[:50])
    dataset = open_dataset(tmp_path)
    assert any("dim.png" in p and "nearly black" in p for p in inspect_dataset(dataset)["problems"])
    assert str(dataset.examples[0].image) == str(dim)
    assert image_digest(dataset.examples[0].image) != image_digest(dim)
    assert read_image(dim).max() == 250
    assert "judged alone" in caplog.text


def test_a_dark_full_range_file_is_not_brightened(read):
    assert read(deep_file(257 * 40)).max() == 40


def test_one_highlight_above_1_does_not_blacken_a_dataset_of_floats(tmp_path):
    for name, value in (("a", 0.25), ("b", 1.25)):
        image = Image.fromarray(np.full((4, 4), value, np.float32))
        put(tmp_path / name / "0.tif", encoded(image, "TIFF"))
    assert [read_image(e.image).max() for e in open_dataset(tmp_path).examples] == [51, 255]
