"""How a network is optimised: the paper's way, or one for a few thousand images."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax

from spp_jax.models.backbones.linear import Initialisation, centred


@dataclass(frozen=True)
class Recipe:
    init: Initialisation
    pixel_deviation: float
    learning_rate: float
    batch_size: int
    weight_decay: float
    dropout: float


RECIPES = {
    # SGD with momentum; the rate is divided by 10, twice, when validation error stops falling.
    "paper": Recipe("gaussian", 1.0, 0.01, batch_size=128, weight_decay=5e-4, dropout=0.5),
    # Not the paper's: Muon and AdamW, with a warm-up and then a cosine decay. Dropout would
    # stall a narrow network for hundreds of steps, which a short run does not have.
    "small-data": Recipe("he", 64.0, 1.5e-3, batch_size=16, weight_decay=0.1, dropout=0.0),
}
MOMENTUM = 0.9
# Long enough to span two turns of the alternating sizes, whose errors differ.
PLATEAU_EPOCHS = 4
WARM_UP_FRACTION = 0.05
# The convolutions' rate over the other layers'. Chosen on Caltech101's validation images.
MUON_GAIN = 4.0

_PLATEAU = optax.contrib.reduce_on_plateau(0.1, PLATEAU_EPOCHS, rtol=1e-3, min_scale=0.01)
_plateau_update = jax.jit(_PLATEAU.update)


def update_direction(recipe: str) -> optax.GradientTransformation:
    """The optimiser without its learning rate, which the host decides step by step."""

    def kernels(params: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.ndim > 1, params)

    decay = optax.add_decayed_weights(RECIPES[recipe].weight_decay, kernels)
    if recipe == "paper":
        return optax.chain(decay, optax.trace(MOMENTUM))
    filters = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)
    muon = optax.contrib.scale_by_muon(
        beta=MOMENTUM, weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: filters, tree)
    )
    adam = optax.scale_by_adam(b2=0.99)
    by_layer = optax.partition(
        {
            "convolution": optax.chain(muon, optax.scale(MUON_GAIN)),
            "other": optax.chain(adam, optax.stateless_with_tree_map(lambda u, _: centred(u))),
        },
        lambda params: jax.tree.map(lambda p: "convolution" if p.ndim == 4 else "other", params),
    )
    return optax.chain(optax.clip_by_global_norm(5.0), by_layer, decay)


def plateau_scale(errors: Sequence[float]) -> float:
    """1, 0.1 or 0.01, given each finished epoch's validation error."""
    state: Any = _PLATEAU.init({"weight": np.zeros((), np.float32)})
    for error in errors:
        _, state = _plateau_update({}, state, value=np.float32(error))
    return round(float(state.scale), 6)


def warm_cosine_scale(step: int, steps: int) -> float:
    warm_up = max(1, round(WARM_UP_FRACTION * steps))
    return min(1, (step + 1) / warm_up) * (1 + math.cos(math.pi * step / steps)) / 2
