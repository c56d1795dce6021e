"""The rows that set a running process beside a peer."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from experiments.benchmarks import inputs, pooling
from experiments.benchmarks.harness import Row
from spp_jax.models.names import DINOV2_SMALL, LITE0, RESNET18, RESNET50

# The title's start, the network, the peer's function, the size, the images and the peer's batches.
_FORWARD_RUNS = (
    ("Lite0 forward at 224", LITE0, "lite0", (224, 224), 24, (1, 3, 12)),
    ("Lite0 forward at 512x384", LITE0, "lite0", (384, 512), 8, (1, 2, 4)),
    ("ResNet-18 forward at 224", RESNET18, "resnet_logits", (224, 224), 16, (1, 2, 8)),
    ("ResNet-50 forward at 224", RESNET50, "resnet_logits", (224, 224), 8, (1, 2, 4)),
    ("DINOv2-small forward at 224", DINOV2_SMALL, "dinov2_features", (224, 224), 8, (1, 2, 4)),
)


def _zf5_rows(image: Path | None) -> list[Row]:
    scoring = partial(Row, ours="scoring", peer="scoring", repeats=3, tolerance=2e-3)
    return [
        Row(
            "ZF-5 convolutions, forward and backward, batch 32",
            inputs.zf5_batch,
            "zf5_gradient",
            "zf5_gradient",
            repeats=3,
            tolerance=1e-2,
        ),
        scoring("ZF-5 scoring of 2,000 windows at 688", partial(inputs.zf5_detection, image)),
        scoring("the same, both with truncated SVD", partial(inputs.zf5_compressed, image)),
    ]


def _forward_rows(image: Path | None) -> list[Row]:
    return [
        Row(
            f"{title}, batched, per image",
            partial(inputs.pretrained_batch, name, image, size, count, batch_sizes),
            "forward",
            peer,
            tolerance=1e-4,
            scales=(1 / count, 1 / count),
        )
        for title, name, peer, size, count, batch_sizes in _FORWARD_RUNS
    ]


def _detector_rows(boxes: Path) -> list[Row]:
    manners = {"one image at a time": "detect_in_turn", "per image of a stream": "detect_stream"}
    return [
        Row(
            f"sppnet-voc from file to boxes, {manner}",
            partial(inputs.voc_detector, boxes),
            function,
            function,
            tolerance=1e-3,
            scales=(1 / inputs.PHOTOGRAPHS, 1 / inputs.PHOTOGRAPHS),
        )
        for manner, function in manners.items()
    ]


def _rcnn_row(image: Path | None) -> Row:
    return Row(
        f"Convolutions, SPP at 688 against our R-CNN (from {inputs.WARPED_WINDOWS} windows)",
        partial(inputs.zf5_windows, image),
        "spp_convolutions",
        "rcnn_convolutions",
        repeats=3,
        tolerance=None,
        peer_is_ours=True,
        scales=(1, inputs.WINDOWS / inputs.WARPED_WINDOWS),
    )


def rows(image: Path | None, boxes: Path | None) -> list[Row]:
    return [
        *pooling.rows(image),
        *_zf5_rows(image),
        *_forward_rows(image),
        *(_detector_rows(boxes) if boxes else []),
        _rcnn_row(image),
    ]
