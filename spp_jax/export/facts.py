"""What an exported file says of itself: the keys that YOLO's clients read, and one of our own."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from spp_jax.data.fitted import Seen
from spp_jax.data.images.resizing import Size
from spp_jax.detect.learned.config import Framing
from spp_jax.errors import InputError
from spp_jax.settings import from_json, to_json
from spp_jax.version import __version__

PRODUCER, INPUT, OUTPUT = "spp-jax", "images", "output0"
# A classifier's second output. It is negative for an image unlike those of every class.
FAMILIARITY = "output1"
_OUR_KEY, _FORMAT = "spp_jax", 1
# Clients round the input's sides up to a multiple of the stride that they are told.
_USUAL_STRIDE = 32

Task = Literal["detect", "classify", "features"]


@dataclass(frozen=True)
class Detecting:
    """What turns a detector's columns back into its `Detections`."""

    framing: Framing = Framing()
    nms_iou: float = 0.5
    # A score is the log-odds less this.
    cut: float = 0.0
    windows_kept: int = 100


@dataclass(frozen=True)
class Viewing:
    """How an image is shown to a classifier."""

    # The input shows this share of the largest central part of its shape. None warps the whole.
    crop: float | None = None
    resample: str = "bilinear"


@dataclass(frozen=True)
class Facts:
    task: Task
    classes: tuple[str, ...]
    size: Size
    detecting: Detecting = Detecting()
    viewing: Viewing = Viewing()
    seen: Seen = field(default_factory=Seen)
    # Of a multi-label classifier: the least probability at which each class is given.
    thresholds: tuple[float, ...] = ()

    def as_metadata(self) -> dict[str, str]:
        own = to_json(vars(self) | {"seen": self.seen.as_json(), "format": _FORMAT})
        return {
            "description": f"SPP-net, exported by {PRODUCER} {__version__}",
            "task": self.task,
            # Clients read these as Python's literals.
            "names": repr(dict(enumerate(self.classes))),
            "imgsz": repr(list(self.size)),
            "stride": str(math.gcd(_USUAL_STRIDE, *self.size)),
            "batch": "1",
            **({"thresholds": repr(list(self.thresholds))} if self.thresholds else {}),
            _OUR_KEY: json.dumps(own),
        }


def is_ours(producer: str, metadata: Mapping[str, str]) -> bool:
    """A tool that rewrites a file keeps its metadata, but names itself as the producer."""
    return producer == PRODUCER and _OUR_KEY in metadata


def read_facts(name: str, metadata: Mapping[str, str]) -> Facts:
    if _OUR_KEY not in metadata:
        raise InputError(f"{name} was not written by spp export, so what it computes is unknown")
    try:
        saved = json.loads(metadata[_OUR_KEY])
        is_newer, seen = saved.pop("format") > _FORMAT, Seen.from_json(saved.pop("seen"))
        if not is_newer:
            return replace(from_json(Facts, saved), seen=seen)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the metadata of {name} is damaged: {error!r}") from error
    raise InputError(f"{name} was written by a later release of spp-jax; upgrade to run it")
