import os
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from spp_jax import InputError
from spp_jax.data import Example, open_dataset
from spp_jax.data.images.augmentation import (
    Cropping,
    colour_noise,
    colour_statistics,
    crop,
    object_crop_box,
)
from spp_jax.data.images.decoding import Deferred, UnreadableImageError, read_header
from spp_jax.data.images.resizing import resize, with_short_side
from spp_jax.data.streaming.buckets import batch_size_for, bucket_shape, run_per_image
from spp_jax.data.streaming.loader import Augmentation, Loader
from spp_jax.data.streaming.shared_shapes import merged_shapes, of_commonest_shape, shared_shapes
from tests.samples import class_folders, photo


def test_crops_come_from_the_centre_and_corners_of_the_whole_image():
    pixels, random = photo(256, 400), np.random.default_rng(0)
    corners = [(0, 0), (0, 176), (32, 0), (32, 176), (16, 88)]
    expected = {
        pixels[y : y + 224, x : x + 224][:, ::f].tobytes() for y, x in corners for f in (1, -1)
    }
    assert {
        crop(Example("a", pixels), Cropping(), 224, random).tobytes() for _ in range(90)
    } == expected


def test_the_180_input_is_the_224_crop_resized():
    large, small = (
        crop(Example("a", photo(300, 400)), Cropping(), size, None) for size in (224, 180)
    )
    assert_array_equal(small, resize(Image.fromarray(large), (180, 180)))


def test_object_crops_hold_half_of_their_object():
    target, random = np.array([300.0, 40, 480, 200]), np.random.default_rng(0)
    boxes = np.array([object_crop_box(target, (400, 600), 224, random) for _ in range(50)])
    shared = np.minimum(boxes[:, 2:], target[2:]) - np.maximum(boxes[:, :2], target[:2])
    assert shared.prod(axis=1).min() >= 180 * 160 / 2
    assert len(np.unique(boxes, axis=0)) > 40


def test_colour_noise_has_the_covariance_of_the_pixels():
    pixels = photo(224, 224)
    statistics, random = (
        colour_statistics([Example("a", pixels)], Cropping(224, 224)),
        np.random.default_rng(0),
    )
    shifts = np.array([colour_noise(statistics.components, random) for _ in range(4000)])
    assert_allclose(np.cov(shifts.T) / 0.1**2, np.cov(pixels.reshape(-1, 3).T), rtol=0.1)
    assert_array_equal(statistics.mean_image, pixels)


def test_batches_depend_on_neither_hosts_nor_where_they_start(tmp_path):
    examples, augmentation = (
        open_dataset(class_folders(tmp_path)).examples,
        Augmentation(1, 2, np.eye(3)),
    )

    def batches(start=0, **options):
        with Loader(examples, Cropping(32, 36), 8, **options) as loader:
            return np.stack([batch.images for batch in loader.batches(24, augmentation, start)])

    whole = batches()
    assert_array_equal(np.concatenate([batches(process=(i, 2)) for i in (0, 1)], axis=1), whole)
    assert_array_equal(batches(start=1), whole[1:])
    assert whole.any(axis=(2, 3, 4)).sum() == len(examples)


def test_a_worker_serves_every_pass_whatever_the_signals_and_reports_its_troubles(caplog):
    def fetch():  # An image that spells out who decoded it.
        return np.full((8, 8, 3), list(os.getpid().to_bytes(3)), np.uint8)

    def refuse():
        raise InputError("the records are damaged")

    sources = [Deferred("who", fetch), "absent.jpg", Deferred("damaged", refuse)]
    with Loader(
        [Example("a", each, 0) for each in sources], Cropping(8, 8), 1, workers=1
    ) as loader:

        def decoder():
            first, _ = loader.batches(8, among=range(2))
            return int.from_bytes(first.images[0, 0, 0].tobytes())

        worker = decoder()
        assert worker != os.getpid()
        os.kill(worker, signal.SIGTERM), os.kill(worker, signal.SIGINT)
        assert decoder() == worker
        assert "absent.jpg" in caplog.text
        with pytest.raises(InputError, match="records are damaged"):
            list(loader.batches(8))
        os.kill(worker, signal.SIGKILL)
        with pytest.raises(OSError, match=r"status -9.*fewer --workers"):
            decoder()


def test_results_come_in_order_across_buckets_and_failures():
    def inputs(width):
        if not width:
            raise UnreadableImageError("empty")
        return [(np.full((20, width, 3), view + 1, np.uint8), None) for view in range(2)]

    widths = [0, *np.random.default_rng(0).integers(0, 70, 1100).tolist(), 0]
    results = run_per_image(lambda images, *_: images.sum(axis=(1, 2, 3)), inputs, widths)
    for width, result in zip(widths, results, strict=True):
        assert (
            result == [60 * width, 120 * width]
            if width
            else isinstance(result, UnreadableImageError)
        )


def test_without_fc_layers_one_image_and_many_share_a_program():
    def batch_sizes(count, has_fc):
        def run(images, *_):
            return np.full(len(images), len(images))

        images = [np.zeros((224, 224, 3), np.uint8)] * count
        results = run_per_image(run, lambda image: [(image, None)], images, has_fc=has_fc)
        return {size for (size,) in results}

    assert batch_sizes(1, has_fc=False) == batch_sizes(7, has_fc=False) == {1}
    assert batch_sizes(7, has_fc=True) == {3}


def test_shapes_are_shared_until_padding_costs_more_than_compiling(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (30, 20)).save(turned := tmp_path / "turned.jpg", exif=exif)
    wide, square = np.zeros((20, 30, 3), np.uint8), np.zeros((20, 20, 3), np.uint8)
    few = shared_shapes([wide, square, turned, tmp_path / "absent.jpg"], [224])
    assert {few(size) for size in [(224, 336), (224, 224), (336, 224)]} == {(352, 352)}
    assert few((224, 900)) == bucket_shape((224, 900))
    many = shared_shapes([wide, square] * 800, [224])
    assert [many((224, 336)), many((224, 224))] == [(224, 352), (224, 224)]
    assert shared_shapes([wide] * 9, [224], effort=15)((224, 336)) == (224, 336)
    assert of_commonest_shape([square, wide, tmp_path, turned, wide], [224]) == [1, 4]
    wider = np.zeros((100, 156, 3), np.uint8)  # In the same bucket at 224, and not at 320.
    assert of_commonest_shape([wider, wide, wide], [224]) == [0, 1, 2]
    assert of_commonest_shape([wider, wide, wide], [224, 320]) == [1, 2]
    assert len(merged_shapes({(224, 4000): 1, (4000, 224): 1}, 1e9)) == 2


def test_caltech101_takes_at_most_16_programs(real_data):
    examples = open_dataset(real_data / "caltech101").examples
    sizes = {with_short_side(read_header(example.image)[0], 224) for example in examples}
    assert (
        len({(batch_size_for(shape), shape) for shape in map(bucket_shape, sizes)})
        <= 16
        < len(sizes)
    )
