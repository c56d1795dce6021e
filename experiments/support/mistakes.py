"""Which test images a model got wrong, kept so that two ways of training pair up by image."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from spp_jax.classify.evaluation import examine
from spp_jax.classify.training.agreement import failing_together, from_every_host
from spp_jax.classify.views import Views
from spp_jax.data import Example
from spp_jax.models import Network
from spp_jax.shapes import Bool, Host

# The fields of `ErrorRates`, and `wrong`: a bit for each image's top-1 answer, in base64.
Errors = dict[str, Any]


def errors_on_every_host(
    network: Network, examples: Sequence[Example], classes: Sequence[str], views: Views
) -> Errors:
    """Each host tests its share of the images."""
    hosts = jax.process_count()
    mine = examples[jax.process_index() :: hosts]
    own: tuple[list[int], Sequence[str]] = [], ()
    with failing_together():
        if len(mine):
            found = examine(network, mine, classes, views)
            own = found.answers.ranks.tolist(), found.unreadable
    ranks, unreadable = np.zeros(len(examples), int), list[str]()
    for host, (theirs, names) in enumerate(from_every_host(own)):
        ranks[host::hosts] = theirs
        unreadable += names
    return {
        "top1_error": float((ranks >= 1).mean()),
        "top5_error": float((ranks >= 5).mean()),
        "images": len(ranks),
        "unreadable": unreadable,
        "wrong": base64.b64encode(np.packbits(ranks >= 1).tobytes()).decode(),
    }


def wrong_images(errors: Mapping[str, Any]) -> Bool[Host, "N"]:
    """
    >>> wrong_images({"images": 3, "wrong": "oA=="}).tolist()
    [True, False, True]
    """
    bits = np.frombuffer(base64.b64decode(errors["wrong"]), np.uint8)
    return np.unpackbits(bits, count=errors["images"]).astype(bool)
