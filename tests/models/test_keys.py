import numpy as np
from flax import nnx

import spp_jax
from spp_jax.classify import FeatureSpec, extract_features
from spp_jax.models import Backbone, MapSpec, Network
from spp_jax.models.storage.saving import network_digest
from tests.samples import photo


class Clipped(Backbone):
    def __init__(self, ceiling=1.0, table=(0.0,) * 300):
        self.ceiling, self.table = ceiling, lambda: table
        self.conv = nnx.Conv(3, 300, (8, 8), strides=8, padding=0, rngs=nnx.Rngs(0))

    def map_specs(self):
        return {"cells": MapSpec(spp_jax.Geometry((spp_jax.SlidingWindow(8, 8),)), 300)}

    def __call__(self, images, sizes=None):
        shift = np.array(self.table(), np.float32)[None, None, None]
        return {"cells": self.conv(images).clip(0, self.ceiling) + shift}


def test_a_backbone_of_your_own_is_keyed_by_what_it_computes(cache):
    last_entry = (0.0,) * 299 + (1.0,)
    backbones = Clipped(), Clipped(), Clipped(ceiling=50.0), Clipped(table=last_entry)
    first, same, *others = (network_digest(Network(each)) for each in backbones)
    assert first == same and len({first, *others}) == 3
    same_program = Clipped()
    same_program.used_only_on_large_images = 3
    assert network_digest(Network(same_program)) != first
    spec = FeatureSpec(levels=(1,), scale=48)
    before, after = (
        extract_features(Network(each), [photo()], spec, cache=True) for each in backbones[1:3]
    )
    assert not np.allclose(before, after, atol=1e-3)
