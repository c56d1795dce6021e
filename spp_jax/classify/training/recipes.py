"""How a network is optimised: the paper's way, one for a few thousand images, and fine-tuning."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import optax

from spp_jax.models.backbones.linear import Initialisation, centred
from spp_jax.models.folded import in_proportion
from spp_jax.shapes import Array


@dataclass(frozen=True)
class Recipe:
    init: Initialisation
    pixel_deviation: float
    learning_rate: float
    batch_size: int
    weight_decay: float
    dropout: float
    # Images whose centre crops give the mean image, the colour noise and the pooled features' mean.
    samples: int
    label_smoothing: float = 0.0


RECIPES = {
    # SGD with momentum; the rate is divided by 10, twice, when validation error stops falling.
    "paper": Recipe("gaussian", 1.0, 0.01, 128, weight_decay=5e-4, dropout=0.5, samples=2000),
    # Not the paper's: Muon and AdamW, with a warm-up and then a cosine decay. Dropout would
    # stall a narrow network for hundreds of steps, which a short run does not have.
    "small-data": Recipe("he", 64.0, 1.5e-3, 16, weight_decay=0.1, dropout=0.0, samples=1000),
    # Adam on the same schedule, with steps scaled to each layer. Chosen on Caltech101's validation
    # images, in runs so short that dropout did harm.
    "fine-tune": Recipe("he", 1.0, 1e-3, 32, 0.0, dropout=0.0, samples=256, label_smoothing=0.1),
}
MOMENTUM = 0.9
# Long enough to span two turns of the alternating sizes, whose errors differ.
PLATEAU_EPOCHS = 4
WARM_UP_FRACTION = 0.05
# The convolutions' rate over the other layers'. Chosen on Caltech101's validation images.
MUON_GAIN = 4.0
# A new layer with this many inputs learns at the stated rate.
_PLAIN_INPUTS = 1000
# fc7 starts as the identity, on inputs that are not centred.
_FC7_GAIN = 0.1

_PLATEAU = optax.contrib.reduce_on_plateau(0.1, PLATEAU_EPOCHS, rtol=1e-3, min_scale=0.01)
_plateau_update = jax.jit(_PLATEAU.update)


def _by_inputs(update: Array, _: Array | None) -> Array:
    """Adam moves all of a unit's weights at once, and fc6 has tens of thousands."""
    return update * (_PLAIN_INPUTS / len(update)) if update.ndim > 1 else update


def _fine_tuning(trains_backbone: bool) -> optax.GradientTransformation:
    def adam(scale: Callable[[Array, Array | None], Array]) -> optax.GradientTransformation:
        return optax.chain(optax.scale_by_adam(b2=0.99), optax.stateless_with_tree_map(scale))

    def part(path: jax.tree_util.KeyPath, _: Array) -> str:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if name.startswith("network.backbone."):
            return "pretrained"
        return "fc7" if name.startswith("network.head.hidden.1.") else "new"

    return optax.partition(
        {
            "new": adam(_by_inputs),
            "fc7": optax.chain(adam(_by_inputs), optax.scale(_FC7_GAIN)),
            "pretrained": adam(in_proportion) if trains_backbone else optax.set_to_zero(),
        },
        lambda params: jax.tree.map_with_path(part, params),
    )


def update_direction(recipe: str, trains_backbone: bool = True) -> optax.GradientTransformation:
    """The optimiser without its learning rate, which the host decides step by step."""
    if recipe == "fine-tune":
        return _fine_tuning(trains_backbone)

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
