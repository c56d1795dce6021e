"""The networks that experiments/references/networks.py recorded, and their outputs."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from experiments.references.seeded import seeded_state
from spp_jax.models.pretrained.families import convert
from spp_jax.models.restoring import restore_network

with np.load(Path(__file__).parents[1] / "fixtures" / "pytorch" / "networks.npz") as archive:
    RECORDED = dict(archive)
FACTS = {name: json.loads(x.tobytes()) for name, x in RECORDED.items() if ":" not in name}
SEEDED = [name for name, facts in FACTS.items() if "shapes" in facts]
REAL = [name for name in FACTS if name not in SEEDED]


def state_and_config(name):
    return seeded_state(FACTS[name]["shapes"]), dict(FACTS[name]["config"])


@cache
def seeded_network(name):
    return restore_network(convert(*state_and_config(name), {}))


def recorded_outputs(name, index):
    prefix = f"{name}:{index}:"
    return {key.removeprefix(prefix): x for key, x in RECORDED.items() if key.startswith(prefix)}
