from functools import partial
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.utils import estimator_checks

from spp_jax import InputError
from spp_jax.classify import extract_features, predict
from spp_jax.data.image_lists import image_list
from spp_jax.transformer import PyramidFeatures
from tests.samples import photo, tiny_network

PIXELS = np.zeros((40, 60, 3), np.uint8)


@pytest.mark.parametrize(
    "one", [PIXELS, PIXELS[..., 0], Image.fromarray(PIXELS), "cat.jpg", Path("cat.jpg")], ids=type
)
def test_one_image_is_not_taken_for_a_list(one):
    network = tiny_network()
    for function in (
        partial(predict, network),
        partial(extract_features, network),
        PyramidFeatures(network).transform,
    ):
        with pytest.raises(InputError, match="Put one image in a list"):
            function(one)


def test_stacks_of_images_and_arrays_of_paths_are_lists():
    stack = np.stack([PIXELS, PIXELS])
    for images in (stack, stack[..., 0], np.array(["a.jpg", "b.jpg"]), Path().glob("absent")):
        assert len(image_list(images)) == (2 if isinstance(images, np.ndarray) else 0)


def test_the_transformer_names_its_features_and_takes_levels_as_an_array():
    transformer = PyramidFeatures(tiny_network(), levels=np.array([2, 1]), scale=48, cache=False)
    rows = transformer.set_output(transform="default").fit_transform([photo(48, 48)])
    names = transformer.get_feature_names_out()
    assert rows.shape == (1, len(set(names))) == (1, 5 * 16)
    with pytest.raises(InputError, match="layer must be one of"):
        transformer.set_params(layers=np.array(["conv9"])).fit()


# The others feed an estimator tables of numbers, which are not images.
@pytest.mark.parametrize(
    "check",
    [
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_get_params_invariance",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_valid_tag_types",
    ],
)
def test_the_transformer_passes_scikit_learn_s_checks(check):
    getattr(estimator_checks, check)("PyramidFeatures", PyramidFeatures())
