"""A few steps of the first stage on one device and on several: see `test_devices.py`."""

import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import optax

import spp_jax
from spp_jax.cache.arrays import ArrayCache
from spp_jax.detect.learned import devices, phase, stages
from spp_jax.detect.learned.descent import Descent
from spp_jax.detect.learned.start import new_parts
from spp_jax.detect.learned.store import MosaicStore, plan_groups
from spp_jax.detect.learned.survey import survey
from spp_jax.models.weights import weights_of
from tests.samples import FIXTURES, noise, scene


def descend(count):
    devices.local_devices = lambda: jax.local_devices()[:count]
    detector = spp_jax.load(FIXTURES.with_name("format2") / "learned")
    network, config = (
        detector.network,
        replace(detector.config, epochs=1, widths=(4, 4), depths=(0, 0)),
    )
    store, team = MosaicStore(network, config), devices.Team.for_batches_of(4)
    groups = plan_groups(survey([scene(seed) for seed in range(8)]), config)
    batches = phase.shuffled_batches(store, groups, store.fill(groups), team)
    loss, cache = partial(stages.first_stage_loss, network, config), ArrayCache.of("stages", count)
    # Adam and Muon would magnify rounding.
    descent = Descent("it", "it", loss, optax.sgd(0.01), 3, 0.5, cache, team)
    specs = network.backbone.narrow_specs()
    sample = {name: 3 * noise(1, 4, 4, spec.channels) for name, spec in specs.items()}
    start = descent.start(stages.FirstStage(new_parts(network, config, 2, sample).head, []), 3)
    used = team.split(batches(0))[0].keys.devices()
    return weights_of(descent.run(start, None, batches, 3)) | {"devices": np.array(len(used))}


if __name__ == "__main__":
    # The mosaics are made on several devices, and the lone one finds them in the cache.
    for count in (3, 1):
        np.savez(f"{sys.argv[1]}/{count}.npz", **descend(count))
